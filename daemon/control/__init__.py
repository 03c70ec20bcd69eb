"""The live loop. Start at `loop`, which `runner` keeps going as a service.

    sensing -> plans -> safety -> commanding -> reporting

`operators` give it orders. The guard, in `safety`, stands between every plan and the wire.
"""
