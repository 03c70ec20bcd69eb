"""The API's routes that log in and act.

An action is an order to the daemon. It never writes to a PLC itself.
"""

import json
from datetime import datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Request, Response
from pydantic import BaseModel, ConfigDict, Field, StrictBool

from daemon.console.users import LONGEST_PASSWORD
from daemon.console.views.order_progress import OrderTracker
from daemon.console.views.orders import tracked
from daemon.console.views.shapes import Shape, StandingOrder, WhatIf
from daemon.console.views.trial import what_if_view
from daemon.console.web.access import (
    LARGEST_ID,
    AppContext,
    Context,
    Operator,
    PacedOperator,
    Token,
    cookie_name,
)
from daemon.console.web.reading import PlanId
from daemon.console.web.refusals import audit_login
from daemon.control.operators import OperatorInterface
from daemon.control.records.cycle import LivePlan
from daemon.control.records.orders import Order as Drafted
from daemon.control.records.orders import OrderKind
from daemon.site.sections.live import Mode
from daemon.site.sections.outages import Element
from twin.errors import InputError

router = APIRouter(tags=["act"])

Name = Annotated[str, Field(min_length=1, max_length=256)]
LONGEST_REASON = 200
Reason = Annotated[str, Field(max_length=LONGEST_REASON)]
AlarmId = Annotated[int, Path(ge=1, le=LARGEST_ID)]
_LONGEST_WARNING = 500  # a proxy refuses a reply whose headers are too long
_FURTHEST_START = timedelta(days=366)


class Body(BaseModel):
    """The base of every request body.

    Unknown fields and numbers that are not finite are refused.
    """

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Credentials(Body):
    """The name and password of a login."""

    name: Name
    password: str = Field(max_length=LONGEST_PASSWORD)


class Login(Shape):
    """The token of a new session, and how long it lasts."""

    token: str
    """Send it as `Authorization: Bearer TOKEN`."""
    expires_in_s: float


class Target(Body):
    """The kind of an order, and the asset, tank or meter that it is for."""

    kind: OrderKind
    target: Name
    """A pump or valve; for a reserve, a tank; for demand response, a meter. Any pipe, tank or
    source can be taken out of service too."""


class Withdrawal(Target):
    """The order to withdraw."""

    id: int | None = None
    """Its `id` in `/now`. Without it, the target must have only one order of this kind."""
    reason: Reason = ""
    """Why it is withdrawn, for the audit."""


class Order(Target):
    """An order to take an asset out of service or force it, to keep a reserve, or to shed load."""

    value: float | None = None
    """To force: 0 or 1, a speed, or a setting in SI (-1 is shut). For a reserve: a level in m.
    For demand response: the cap in kW, if there is one."""
    reward_per_kwh: float | None = Field(None, ge=0)
    """For demand response: what is paid for each kWh under the baseline."""
    baseline_kw: float | None = Field(None, gt=0)
    """For demand response: what delivery is measured against. Null means local control."""
    element: Element | None = None
    """To take out of service: which is meant, if a tank or a source has the id of a link."""
    hours: float | None = None
    """How long it stands. Null means until it is withdrawn."""
    start: datetime | None = None
    """Null means now. A time without a zone is the site's time."""
    until: datetime | None = None
    """When it ends, in place of `hours`."""
    reason: Reason = ""
    """Why it is given. It is shown with the order, and to anyone whose order it rules out."""

    def drafted(self, interface: OperatorInterface) -> Drafted:
        """Check the order against the site, and return it as the daemon takes it.

        It is not given yet.
        """
        if self.element and self.kind != "out_of_service":
            raise InputError(f"{self.kind} takes no element")
        start, hours = self._period(interface)
        if self.kind == "demand_response":
            terms = self.value, self.reward_per_kwh or 0.0, self.baseline_kw
            if terms[:2] == (None, 0):
                raise InputError("demand response needs a cap as its value, a reward, or both")
            return interface.demand_response(self.target, hours, start, *terms)
        if (self.reward_per_kwh, self.baseline_kw) != (None, None):
            raise InputError(f"{self.kind} takes no reward_per_kwh or baseline_kw")
        if (self.value is None) != (self.kind == "out_of_service"):
            raise InputError(f"{self.kind} {'needs a' if self.value is None else 'takes no'} value")
        if self.kind == "reserve" and self.value is not None:
            return interface.reserve(self.target, self.value, hours, start)
        if self.kind == "out_of_service":
            return interface.out_of_service(self.target, hours, start, self.element)
        return interface.forced(self.target, self.value, hours, start)

    def _period(self, interface: OperatorInterface) -> tuple[datetime | None, float | None]:
        """Return its start, which is None for now, and its hours."""
        now = interface.now()

        def instant(at: datetime, verb: str) -> datetime:
            utc = interface.site.instant(at) if abs(at.year - now.year) < 3 else None
            if utc is None or utc < now - timedelta(minutes=5):
                raise InputError(f"an order must {verb} between now and a year from now")
            return utc

        start = self.start and instant(self.start, "start")
        if start and start > now + _FURTHEST_START:
            raise InputError("an order must start between now and a year from now")
        if self.until is None:
            return start, self.hours
        if self.hours is not None:
            raise InputError("an order takes either hours or until, not both")
        start, until = start or now.replace(microsecond=0), instant(self.until, "end")
        if until <= max(start, now):
            raise InputError("an order must end after it starts")
        return start, (until - start) / timedelta(hours=1)


class Decision(Body):
    """An approval or a rejection."""

    approve: StrictBool
    reason: Reason = ""
    """Why, for the audit. The Plan page shows the reason for a rejection."""


class ProposalDecision(Decision):
    """An approval of the rationing proposal with this key, or its withdrawal."""

    key: Name


class PeakChange(Body):
    """A meter's peak power in one band, for this billing period."""

    meter: Name
    band: Name = "standard"
    kw: float


class AssetChoice(Body):
    """The pump or valve that a request is about."""

    asset: Name


class PriceAcceptance(Body):
    """The prices of a tariff that were held back, and are to be used after all."""

    tariff: Name
    key: Name
    """The key of `held` under `prices` in `/now`."""


class ModeChange(Body):
    """The mode to change to."""

    mode: Mode


@router.post("/login")
def login(context: Context, given: Credentials, request: Request, response: Response) -> Login:
    """Open a session. A name may fail five times in five minutes from one address."""
    address = _address(request)
    try:
        token = context.logins.log_in(given.name, given.password, address)
    except HTTPException as refusal:
        if refusal.status_code == 401:  # an unknown name is left out: it may be a password
            context.log.warning("login refused", address=address)
            who = given.name if given.name in context.logins.users() else "an unknown name"
            audit_login(context, who, address, "log in", f"refused: {refusal.detail}")
        raise
    context.log.info("login", user=given.name, address=address)
    audit_login(context, given.name, address, "log in")
    is_secure = request.headers.get("origin", str(request.url)).startswith("https:")
    response.set_cookie(
        cookie_name(request), token, httponly=True, samesite="strict", secure=is_secure
    )
    return Login(token=token, expires_in_s=context.logins.life_s)


def _address(request: Request) -> str:
    return request.client.host if request.client else ""


@router.post("/logout", status_code=204)
def logout(context: Context, token: Token, request: Request, response: Response) -> None:
    """End the session."""
    session = context.logins.session(token)
    context.logins.log_out(token)
    if session:
        audit_login(context, session.name, _address(request), "log out")
    response.delete_cookie(cookie_name(request))


@router.post("/hand-back", status_code=204)
def hand_back(context: Context, who: Operator, response: Response) -> None:
    """Give every asset back to local control, until `/resume`. It is never throttled or refused.

    If an asset is out of service, the header `Warning` says that local control may start it.
    """
    if context.interface.orders().handed_back_by is None:
        context.interface.hand_back(who)
    _warn_of_outages(context, response)


def _warn_of_outages(context: AppContext, response: Response) -> None:
    if warning := context.interface.hand_back_warning():
        response.headers["warning"] = f"299 - {json.dumps(warning[:_LONGEST_WARNING])}"


@router.post("/resume", status_code=204)
def resume(context: Context, who: PacedOperator) -> None:
    """Let the daemon take over again after a hand-back."""
    context.interface.resume(who)


@router.post("/levels/resume", status_code=204)
def resume_levels(context: Context, who: PacedOperator, given: AssetChoice) -> None:
    """Let the daemon move an asset's levels again, after they were changed in SCADA."""
    context.interface.resume_levels(who, given.asset)


@router.post("/mode", status_code=204)
def set_mode(context: Context, who: PacedOperator, change: ModeChange, response: Response) -> None:
    """Choose a mode, up to the one in the site file."""
    context.interface.set_mode(who, change.mode)
    if change.mode == "advisory":
        _warn_of_outages(context, response)


@router.post("/orders")
def give_order(context: Context, who: PacedOperator, order: Order) -> StandingOrder:
    """Add an order to those that stand. It is refused if one of them rules it out."""
    interface = context.interface
    given, orders = interface.give(who, order.drafted(interface), order.reason)
    return tracked(interface, context.words, OrderTracker(interface, context.words, orders), given)


@router.post("/orders/withdraw", status_code=204)
def withdraw_order(context: Context, who: PacedOperator, order: Withdrawal) -> None:
    """End one order, and leave any others for its asset or tank standing."""
    context.interface.withdraw(who, order.kind, order.target, order.id, order.reason)


@router.post("/peaks", status_code=204)
def set_peak(context: Context, who: PacedOperator, peak: PeakChange) -> None:
    """Correct this billing period's peak, or enter the one that is already on the bill."""
    context.interface.set_peak(who, peak.meter, peak.band, peak.kw)


@router.post("/prices/accept", status_code=204)
def accept_prices(context: Context, who: PacedOperator, prices: PriceAcceptance) -> None:
    """Let plans use the prices that were held back as implausible."""
    context.interface.accept_prices(who, prices.tariff, prices.key)


@router.post("/what-if")
def what_if(context: Context, _: PacedOperator, order: Order) -> WhatIf:
    """Plan the last cycle without and with an order. It takes two searches, and changes nothing."""
    return tried(context, order)[0]


def tried(context: AppContext, order: Order) -> tuple[WhatIf, LivePlan]:
    """Try an order on the planner, and return the result and its plan.

    It raises 429 while another is being tried.
    """
    drafted = order.drafted(context.interface)
    if not context.what_if.acquire(blocking=False):
        raise HTTPException(429, "another what-if is being worked out; try again when it is done")
    try:
        return what_if_view(context.interface, context.words, drafted)
    finally:
        context.what_if.release()


@router.post("/alarms/{alarm_id}/checked", status_code=204)
def confirm_checked(context: Context, who: PacedOperator, alarm_id: AlarmId) -> None:
    """Say that a `doubt:`, `burst:` or `leak:` alarm was checked on site, and is no fault."""
    context.interface.confirm_checked(who, alarm_id)


@router.post("/plans/{plan_id}/decision", status_code=204)
def decide_plan(context: Context, who: PacedOperator, plan_id: PlanId, decision: Decision) -> None:
    """In supervised mode, approve or reject the plan that awaits approval."""
    context.interface.decide_plan(who, plan_id, decision.approve, decision.reason)


@router.post("/proposals/decision", status_code=204)
def decide_proposal(context: Context, who: PacedOperator, decision: ProposalDecision) -> None:
    """Approve a rationing proposal, or take the approval back."""
    context.interface.decide_proposal(who, decision.key, decision.approve, decision.reason)
