"""The kinds of valve that allocation and rationing can set."""

SETTABLE_KINDS = ("PBV", "PRV", "FCV", "TCV")
OPENS_AS_SETTING_RISES = ("PRV", "FCV")
