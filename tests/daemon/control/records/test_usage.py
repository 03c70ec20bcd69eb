from datetime import UTC, datetime, timedelta

from daemon.control.records.usage import DAY, Usage, observe

NOON = datetime(2026, 1, 1, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)


def test_a_pump_first_seen_without_a_timer_has_only_just_started():
    usage = observe(None, NOON, True, None, None)
    assert (usage.since, usage.starts) == (NOON, (NOON,))


def test_starts_made_while_we_were_away_count_from_as_late_as_they_can():
    usage = observe(observe(None, NOON, False, 7, 9000), NOON + 3 * HOUR, False, 9, 600)
    assert usage.starts == (NOON + 3 * HOUR - timedelta(seconds=600),) * 2


def test_after_an_absence_with_no_counter_the_rest_begins_again():
    usage = observe(observe(None, NOON, False, None, None), NOON + HOUR, False, None, None)
    assert usage.since == NOON + HOUR


def test_a_counter_that_was_reset_adds_no_starts():
    assert observe(observe(None, NOON, False, 500, 0), NOON + HOUR, False, 0, 3600).starts == ()


def test_a_wild_timer_cannot_date_a_switch_before_we_last_looked():
    later = NOON + timedelta(seconds=5)
    assert observe(observe(None, NOON, False, 0, 0), later, True, 1, 1e9).since == NOON


def test_starts_leave_the_count_after_24_hours():
    usage = observe(None, NOON, True, 1, 0)
    assert observe(usage, NOON + DAY - HOUR, True, 1, 23 * 3600).starts == (NOON,)
    assert observe(usage, NOON + DAY, True, 1, 24 * 3600).starts == ()


def test_a_clock_set_ahead_while_we_were_away_does_not_shorten_a_run():
    usage = observe(observe(None, NOON, True, 1, 0), NOON + 2 * DAY, True, 1, 300)
    assert usage.starts == (usage.since,) == (NOON + 2 * DAY - timedelta(seconds=300),)


def test_a_clock_set_back_while_we_were_away_leaves_nothing_in_the_future():
    usage = observe(observe(None, NOON, True, 1, None), NOON - HOUR, True, 1, None)
    assert usage.starts == (usage.since,) == (NOON - HOUR,)


def test_a_plc_timer_that_runs_slow_is_no_clock_jump():
    start = datetime(2026, 1, 1, tzinfo=UTC)
    before = Usage(True, start, (start,), 1, start + timedelta(hours=1))
    assert observe(before, start + timedelta(hours=6), True, 1, 5 * 3600).starts == (start,)
