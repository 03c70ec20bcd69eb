"""The Alarms page, and the API's routes that read, shelve and acknowledge alarms."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query
from fastapi.responses import HTMLResponse
from pydantic import Field

from daemon.console.views.alarms import Alarms, alarms_view, desk_of
from daemon.console.web.access import LARGEST_ID, Context, PacedOperator, Visitor, may_view
from daemon.console.web.acting import AlarmId, Body, Reason
from daemon.console.web.pages import render

api = APIRouter()
page = APIRouter(dependencies=[Depends(may_view)], include_in_schema=False)

_HISTORY_ROWS = 100

Find = Annotated[str, Query(max_length=200, description="Words in an alarm's key or message.")]


class Shelving(Body):
    """For how long an alarm is put aside, and why."""

    hours: float = Field(strict=True)
    reason: Reason


class Unshelving(Body):
    """The key of a shelved alarm."""

    key: str = Field(max_length=1000)


class Seen(Body):
    """The ids of the alarms that the operator has read."""

    ids: list[Annotated[int, Field(ge=1, le=LARGEST_ID)]] = Field(min_length=1)


@page.get("/alarms")
def alarms_page(context: Context, session: Visitor, find: Find = "") -> HTMLResponse:
    """Show the alarms that stand, the shelf, the messages and the history."""
    view = alarms_view(context.interface, find, _HISTORY_ROWS)
    return render(context, session, "alarms", view=view, find=find, at=context.interface.now())


@api.get("/alarms", dependencies=[Depends(may_view)], tags=["read"])
def alarms(
    context: Context, find: Find = "", limit: Annotated[int, Query(ge=1, le=10_000)] = 200
) -> Alarms:
    """Get the alarms that stand, those that are shelved, their history, and their recipients."""
    return alarms_view(context.interface, find, limit)


@api.post("/alarms/acknowledge", status_code=204, tags=["act"])
def acknowledge_all(context: Context, who: PacedOperator, seen: Seen) -> None:
    """Say that several alarms have been seen."""
    desk_of(context.interface).acknowledge(who, seen.ids)


@api.post("/alarms/{alarm_id}/acknowledge", status_code=204, tags=["act"])
def acknowledge(context: Context, who: PacedOperator, alarm_id: AlarmId) -> None:
    """Say that an alarm has been seen."""
    desk_of(context.interface).acknowledge(who, [alarm_id])


@api.post("/alarms/{alarm_id}/shelve", status_code=204, tags=["act"])
def shelve(context: Context, who: PacedOperator, alarm_id: AlarmId, shelving: Shelving) -> None:
    """Put an alarm aside for some hours, also if it clears and comes back. Control is unchanged."""
    desk_of(context.interface).shelve(who, alarm_id, shelving.hours, shelving.reason)


@api.post("/alarms/unshelve", status_code=204, tags=["act"])
def unshelve(context: Context, who: PacedOperator, unshelving: Unshelving) -> None:
    """End an alarm's shelf early."""
    desk_of(context.interface).unshelve(who, unshelving.key)


@api.post("/alarms/test-message", status_code=204, tags=["act"])
def send_test_message(context: Context, who: PacedOperator) -> None:
    """Have the daemon send a test message to each recipient of mail or chat."""
    status = context.interface.status()
    desk_of(context.interface).ask_for_test(who, bool(status and status.simulated))
