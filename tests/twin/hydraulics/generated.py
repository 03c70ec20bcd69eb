"""Seeded towns that use all that an .inp file can say about hydraulics. Sizes are drawn in SI."""

import random
from itertools import cycle

UNITS_PER_LPS = {
    "CFS": 0.035315,
    "GPM": 15.850,
    "MGD": 0.022824,
    "IMGD": 0.019005,
    "AFD": 0.070046,
    "LPS": 1,
    "LPM": 60,
    "MLD": 0.0864,
    "CMH": 3.6,
    "CMD": 86.4,
    "CMS": 0.001,
}
UNITS_PER_M = {"PSI": 1.4216, "KPA": 9.802, "METERS": 1, "BAR": 0.09802, "FEET": 3.2808}
ROUGHNESS = {"H-W": (90, 140), "D-W": (0.05, 1), "C-M": (0.010, 0.014)}
VALVE_KINDS = ("PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")
RING = ("J1", "J2", "J3", "J4", "J5")


class Town:
    """Pumps feed a ring with two tanks. Each valve feeds a spur that also has a thin bypass."""

    def __init__(self, seed, tanks=True):
        self.random = random.Random(seed)
        self.pick, self.between = self.random.choice, self.random.uniform
        self.sections, self.kinds = {}, {}
        self.tanks = ["T1", "T2"] * tanks
        # In turn, so that few seeds meet every unit.
        self.flow_units = list(UNITS_PER_LPS)[seed % len(UNITS_PER_LPS)]
        self.formula = list(ROUGHNESS)[seed % len(ROUGHNESS)]
        is_us = list(UNITS_PER_LPS).index(self.flow_units) < 5
        self.lps = UNITS_PER_LPS[self.flow_units]
        self.m, self.mm = (3.2808, 1 / 25.4) if is_us else (1, 1)
        self.pressure_units = self.pick([None, *UNITS_PER_M])
        self.head = UNITS_PER_M[self.pressure_units or ("PSI" if is_us else "METERS")]
        self._nodes()
        self._links()
        self._patterns()
        self._times()
        self._options()
        worked = self.random.sample(list(self.kinds), self.random.randint(2, 5))
        for link in worked:
            self.pick([self._controls, self._rule])(link)

    @property
    def text(self):
        first = ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES")
        names = dict.fromkeys([*first, *self.sections])
        lines = (line for name in names for line in (f"[{name}]", *self.sections.get(name, ())))
        return "\n".join([*lines, "[END]", ""])

    def schedule(self):
        """For some links: (second, speed or 0 or 1), from second 0."""
        events = {}
        for link in self.random.sample(list(self.kinds), 3):
            values = [0, 1, 0.9] if self.kinds[link] == "PUMP" else [0, 1]
            seconds = [0, *sorted(self.random.sample(range(300, 86_400, 300), 4))]
            self.random.shuffle(values)
            events[link] = list(zip(seconds, cycle(values)))
        return events

    def add(self, section, *words):
        line = " ".join(f"{each:.6g}" if isinstance(each, float) else str(each) for each in words)
        self.sections.setdefault(section, []).append(line)

    def maybe(self, chance=0.5):
        return self.random.random() < chance

    def _curve(self, name, points, x_unit=1.0, y_unit=1.0):
        for x, y in points:
            self.add("CURVES", name, float(x * x_unit), float(y * y_unit))
        return name

    def _junction(self, name):
        demand = self.between(1, 4) * self.lps
        self.add("JUNCTIONS", name, self.between(0, 15) * self.m, demand, self.pick(["", "use"]))
        if self.maybe(0.15):
            self.add("DEMANDS", name, demand, "use")
            self.add("DEMANDS", name, self.pick([0.5, -0.3]) * demand, self.pick(["", "1"]))
        if self.maybe(0.15):
            self.add("EMITTERS", name, 0.1 * self.lps / self.head**0.5)

    def _nodes(self):
        for name in RING:
            self._junction(name)
        self.add("RESERVOIRS", "R1", 10.0 * self.m, self.pick(["", "tide"]))
        if self.maybe(0.7):
            self.add("RESERVOIRS", "R2", self.between(48, 54) * self.m)
        else:  # a tank of no width is a reservoir
            self.add("TANKS", "R2", *(each * self.m for each in (48.0, 4.0, 0.0, 6.0)), 0, 0)
        for name in self.tanks:
            sizes = self.between(49, 51), self.pick([0.5, 6.0, 2.7, 3.1, 4.3]), 0.5, 6.0
            width, curve = self.between(9, 18) * self.m, "*"
            if self.maybe(0.3):
                points = (0, 0), (2, 200), (7, 1300)
                curve = self._curve(f"{name}v", points, self.m, self.m**3)
            spills = self.pick(["YES", "NO"])
            self.add("TANKS", name, *(each * self.m for each in sizes), width, 0, curve, spills)

    def _pipe(self, name, start, end, diameter_mm, status="OPEN"):
        sizes = self.between(200, 900) * self.m, float(diameter_mm * self.mm)
        losses = self.between(*ROUGHNESS[self.formula]), self.pick([0, 0, 2])
        self.add("PIPES", name, start, end, *sizes, *losses, status)

    def _links(self):
        for start, end in zip(RING, (*RING[1:], RING[0]), strict=True):
            self._pipe(start + end, start, end, 250)
        self._pipe("Back", "R2", "J4", 150, "CV")
        self._pipe("Cross", "J1", "J3", 150, self.pick(["OPEN", "CLOSED"]))
        self.kinds["Cross"] = "PIPE"
        for tank, node in zip(self.tanks, ("J2", "J5"), strict=False):
            self._pipe(f"To{tank}", node, tank, 200)
        if self.maybe(0.3):
            self.add("LEAKAGE", "J1J2", self.between(0.5, 3), self.pick([0, 0.02]))
        for name in ("P1", "P2"):
            self._pump(name)
        for kind in self.random.sample(VALVE_KINDS, self.random.randint(2, 5)):
            self._valve(kind)

    def _pump(self, name):
        self.kinds[name] = "PUMP"
        curves = (
            [(25, 48)],
            [(0, 66), (25, 50), (45, 25)],
            [(5, 64), (15, 58), (30, 45), (45, 20)],
        )
        drive = "POWER", self.between(8, 14) / (0.7457 if self.m == 1 else 1)
        if self.maybe(0.8):
            drive = "HEAD", self._curve(f"{name}h", self.pick(curves), self.lps, self.m)
        speed = self.pick(["", "", "SPEED 0.95", "PATTERN speed"])
        self.add("PUMPS", name, "R1", "J1", *drive, speed)
        if self.maybe(0.3):
            self.add("STATUS", name, self.pick(["CLOSED", "OPEN", 0.9]))
        if self.maybe(0.3):
            curve = self._curve(f"{name}e", [(10, 50), (40, 80)], self.lps)
            self.add("ENERGY", "PUMP", name, "EFFIC", curve)

    def _valve(self, kind):
        name, start, spur = kind.lower(), self.pick(RING), f"{kind}end"
        self.kinds[name] = kind
        self._junction(spur)
        if kind == "PSV":  # it may not share its inlet with every other kind
            self._junction("PSVstart")
            self._pipe("ToPSV", start, "PSVstart", 100)
        setting, curve = self._setting(name), ""
        if kind == "GPV":
            setting = self._curve("loss", [(0, 0), (5, 2), (20, 15)], self.lps, self.m)
        elif kind == "PCV" and self.maybe():
            curve = self._curve("opening", [(0, 0), (50, 20), (100, 100)])
        inlet = "PSVstart" if kind == "PSV" else start
        self.add("VALVES", name, inlet, spur, 100.0 * self.mm, kind, setting, 3, curve)
        self._pipe(f"{kind}by", self.pick(RING), spur, 50)
        if self.maybe(0.25):
            self.add("STATUS", name, self.pick(["OPEN", "CLOSED"]))

    def _setting(self, link):
        """None for a link that only opens and closes."""
        ranges = {
            "PUMP": (0.85, 1.1, 1),
            "PRV": (20, 40, self.head),
            "PSV": (25, 45, self.head),
            "PBV": (0.5, 4, self.head),
            "FCV": (0.5, 3, self.lps),
            "TCV": (5, 500, 1),
            "PCV": (10, 90, 1),
        }
        if self.kinds[link] not in ranges:
            return None
        low, high, unit = ranges[self.kinds[link]]
        return self.between(low, high) * unit

    def _patterns(self):
        for name in ("use", *["1"] * bool(self.sections.get("DEMANDS") or self.maybe())):
            count = self.pick([5, 12, 24])
            self.add("PATTERNS", name, *(self.between(0.4, 1.6) for _ in range(count)))
        self.add("PATTERNS", "tide", 1, 1.1, 0.9)
        self.add("PATTERNS", "speed", 1, 0.95, 0, 1.05, 1, 0, 0.9)

    def _times(self):
        for key, choices in (
            ("DURATION", ["24", "0", "7:30", "2 DAYS", "168"]),
            ("HYDRAULIC TIMESTEP", ["1:00", "30 MIN", "0:17", "2:00", "0:25:30"]),
            ("PATTERN TIMESTEP", ["1:00", "2:00", "0:45", "5:00"]),
            ("PATTERN START", ["0", "0", "3:00", "0:20", "31:10"]),
            ("REPORT TIMESTEP", ["1:00", "0:50", "7:00"]),
            ("REPORT START", ["0", "2:10"]),
            ("RULE TIMESTEP", ["0:05", "0:00:47", "1:00"]),
            ("START CLOCKTIME", ["12 AM", "7 AM", "12:30 PM", "23:15"]),
        ):
            if self.maybe(0.8):
                self.add("TIMES", key, self.pick(choices))

    def _options(self):
        self.add("OPTIONS", "UNITS", self.flow_units)
        self.add("OPTIONS", "HEADLOSS", self.formula)
        if self.pressure_units:
            self.add("OPTIONS", "PRESSURE", self.pressure_units)
        for option in (
            "SPECIFIC GRAVITY 1.03",
            "VISCOSITY 1.3",
            "DEMAND MULTIPLIER 1.2",
            "EMITTER EXPONENT 0.6",
            "BACKFLOW ALLOWED NO",
            "PATTERN use",
            "ACCURACY 0.00001",
            "DAMPLIMIT 0.1",
            "UNBALANCED CONTINUE 10",
        ):
            if self.maybe(0.2):
                self.add("OPTIONS", option)
        if self.maybe(0.4):
            self.add("OPTIONS", "DEMAND MODEL PDA")
            if self.maybe():
                self.add("OPTIONS", "MINIMUM PRESSURE", self.between(0, 10) * self.head)
            if self.maybe():
                self.add("OPTIONS", "REQUIRED PRESSURE", self.between(20, 45) * self.head)
                self.add("OPTIONS", "PRESSURE EXPONENT", self.pick([0.5, 0.8]))

    def _hour(self):
        return f"{self.random.randrange(24)}:{self.pick(['00', '00', '30', '07'])}"

    def _controls(self, link):
        tank, node = self.pick(self.tanks or ["R2"]), self.pick(RING)
        pairs = [
            [f"AT TIME {self._hour()}" for _ in range(2)],
            [f"AT CLOCKTIME {self._hour()}" for _ in range(2)],
            [f"IF NODE {tank} BELOW {2 * self.m:g}", f"IF NODE {tank} ABOVE {5 * self.m:g}"],
            [
                f"IF NODE {node} BELOW {self.between(30, 40) * self.head:g}",
                f"IF NODE {node} ABOVE {self.between(48, 60) * self.head:g}",
            ],
        ]
        orders = self.pick(["OPEN", self._setting(link) or "open"]), "CLOSED"
        for order, when in zip(orders, self.pick(pairs), strict=True):
            # Plain EPANET would obey a disabled control on a junction's pressure.
            is_disabled = self.maybe(0.15) and f"NODE {node} " not in when
            self.add("CONTROLS", "LINK", link, order, when, "DISABLED" * is_disabled)

    def _premise(self):
        side, node = self.pick(["<", ">", "<=", ">=", "BELOW", "ABOVE"]), self.pick(RING)
        valve = self.pick([name for name in self.kinds if self._setting(name)])
        choices = [
            f"SYSTEM TIME {self.pick([side, '='])} {self._hour()}",
            f"SYSTEM CLOCKTIME {self.pick([side, '='])} {self._hour()}",
            f"SYSTEM DEMAND {side} {self.between(15, 30) * self.lps:g}",
            f"JUNCTION {node} PRESSURE {side} {self.between(35, 50) * self.head:g}",
            f"NODE {node} HEAD {side} {self.between(50, 56) * self.m:g}",
            f"LINK J1J2 FLOW {side} {self.between(5, 25) * self.lps:g}",
            f"LINK {valve} SETTING {side} {self._setting(valve):g}",
            f"LINK {valve} STATUS {self.pick(['IS', 'NOT'])} {self.pick(['OPEN', 'ACTIVE'])}",
        ]
        for tank in self.tanks:
            choices += [f"TANK {tank} LEVEL {side} {self.between(1, 5.5) * self.m:g}"] * 2
            choices += [f"TANK {tank} {self.pick(['FILL', 'DRAIN'])}TIME {side} 5"]
        return self.pick(choices)

    def _action(self, link):
        orders = ["STATUS IS OPEN", "STATUS IS CLOSED"]
        if setting := self._setting(link):
            orders += [f"SETTING IS {setting:g}", "STATUS IS ACTIVE"]
        return f"LINK {link} {self.pick(orders)}"

    def _rule(self, link):
        for number in range(self.pick([1, 2])):
            self.add("RULES", "RULE", f"{link}{number}")
            self.add("RULES", "IF", self._premise())
            for _ in range(self.pick([0, 0, 1, 2])):
                self.add("RULES", self.pick(["AND", "OR"]), self._premise())
            self.add("RULES", "THEN", self._action(link))
            if self.maybe(0.2):
                self.add("RULES", "AND", self._action(self.pick(list(self.kinds))))
            if self.maybe():
                self.add("RULES", "ELSE", self._action(link))
            if self.maybe():
                self.add("RULES", "PRIORITY", self.random.randint(1, 5))
            if self.maybe(0.1):
                self.add("RULES", "DISABLED")
