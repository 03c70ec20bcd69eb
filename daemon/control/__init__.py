"""The live loop. Start at `loop`; `guard` stands between every plan and the wire."""
