"""The cycle. Start at `loop`.

    sensing -> tracking -> plans -> safety -> commanding -> reporting

`operators` give it orders. The guard, in `safety`, stands between every plan and the wire.
"""
