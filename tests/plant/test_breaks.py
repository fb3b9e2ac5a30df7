"""The checker can fail. Each test breaks the bridge on purpose, and a seed must break the right rule."""

import math

import pytest

from bridge.bus import Kind, Standing
from bridge.bus.chooser import Chooser
from bridge.bus.health.bus_health import BusHealth
from bridge.bus.job import Job
from bridge.bus.line.late_replies import LateReplies
from bridge.bus.open_jobs import OpenJobs
from bridge.devices import identity
from bridge.devices.outputs import Sender, waiting
from bridge.devices.outputs.last_values import LastValues
from bridge.devices.outputs.output import Output, Phase
from bridge.devices.polling.poller import Poller
from bridge.devices.recipes.run import RecipeRun
from bridge.devices.writes import failsafe
from bridge.space import Space, saved_state
from bridge.space.written import WrittenRegisters
from tests.plant.seeds import CI_SEEDS, make_plant, violations
from translators.pdu import Code, ModbusError

BREAKS = []


def caught_as(*rules, seed):
    """`seed` has caught the break before, so it is tried first. A change to the plant may make it miss."""

    def register(apply):
        BREAKS.append(pytest.param(apply, rules, seed, id=apply.__name__))

    return register


def wrap(patch, owner, name, replacement):
    """Replace a method by a function that is given the real one first."""
    real = getattr(owner, name)
    patch.setattr(owner, name, lambda *args, **keys: replacement(real, *args, **keys))


@caught_as("live device refused", seed=0)
def a_clients_write_is_never_sent(patch):
    def offer(real, chooser, job, now):
        turn = real(chooser, job, now)
        return None if job.kind is Kind.WRITE and job.owner.name[:1].isdigit() else turn

    wrap(patch, Chooser, "_offer", offer)


@caught_as("live device left out", seed=2)
def a_write_that_spans_devices_ends_at_the_first_silent_one(patch):
    def verdict(real, health, job, exchange, now):
        one_is_silent = any(each.standing >= Standing.MISSED for each in health.devices.values())
        if job.kind is Kind.WRITE and not job.insist and one_is_silent:
            raise ModbusError(Code.BUSY, "broken")
        return real(health, job, exchange, now)

    wrap(patch, BusHealth, "verdict", verdict)


@caught_as("wrong code", seed=0)
def every_request_gets_04(patch):
    patch.setattr(Space, "request", lambda space, client, unit, pdu, at: bytes((pdu[0] | 0x80, 4)))


@caught_as("written though refused", seed=0)
def a_write_whose_reply_is_lost_gets_06(patch):
    def end(real, jobs, job, error, now):
        if error and job.kind is Kind.WRITE:
            error, job.unrefused_writes = ModbusError(Code.BUSY, "broken"), 0
        real(jobs, job, error, now)

    wrap(patch, OpenJobs, "end", end)


@caught_as("success without a write", seed=0)
def a_write_that_failed_is_confirmed(patch):
    def end(real, jobs, job, error, now):
        if error and job.kind is Kind.WRITE:
            error, job.result = None, {}
        real(jobs, job, error, now)

    wrap(patch, OpenJobs, "end", end)


@caught_as("write repeated", seed=0)
def a_write_whose_reply_is_lost_is_sent_again(patch):
    def deliver(real, jobs, turn, result, sampled_at, now):
        if turn.exchange.write and isinstance(result, ModbusError) and not turn.attempt.retries:
            turn.attempt.retries = 1
            return 0
        return real(jobs, turn, result, sampled_at, now)

    wrap(patch, OpenJobs, "deliver", deliver)


@caught_as("started after its deadline", "started after its client left", seed=14)
def a_write_has_no_deadline(patch):
    patch.setattr(Job, "due", math.inf)


@caught_as("wrong value", seed=96)
def a_late_reply_is_taken_for_the_next_one(patch):
    patch.setattr(LateReplies, "held_until", lambda *args: -math.inf)
    patch.setattr("bridge.bus.conclusion._is_sure", lambda *args: True)


@caught_as("unpolled", "quality lost", seed=50)
def polls_stop_after_the_first(patch):
    patch.setattr(Poller, "_set_timer", lambda poller: None)


@caught_as("missed trip", seed=25)
def the_failsafe_never_trips_by_itself(patch):
    wrap(patch, failsafe, "_await_silence", lambda real, silence, after, left: real(silence, 1e6, left))


@caught_as("false trip", seed=0)
def the_failsafe_trips_too_soon(patch):
    wrap(patch, failsafe, "_await_silence", lambda real, silence, after, left: real(silence, after / 4, left))


@caught_as("output repeated", seed=66)
def an_action_whose_reply_is_lost_is_sent_again(patch):
    def lost(real, output, *args):
        real(output, *args)
        output.phase = Phase.DUE

    wrap(patch, Output, "lost", lost)


@caught_as("output out of order", seed=0)
def the_newest_value_of_an_output_goes_first(patch):
    wrap(patch, waiting.WaitingValues, "ready", lambda real, *args: real(*args)[::-1])
    patch.setattr(waiting.WaitingValues, "overtake", lambda *args: None)


@caught_as("mixture", "no event", seed=8)
def a_failed_recipe_is_not_undone(patch):
    async def undo(*args):
        return None

    patch.setattr(RecipeRun, "_undo", undo)


@caught_as("started by itself", seed=39)
def a_direct_stop_overtakes_an_outputs_run(patch):
    patch.setattr(Sender, "make_way", lambda *args: None)


@caught_as("started by itself", seed=5)
def all_clients_share_one_last_value(patch):
    patch.setattr(LastValues, "_own", lambda values, writer: values._lasts[-1] if values else None)


@caught_as("started by itself", seed=17)
def a_fault_reset_carries_the_standing_run(patch):
    patch.setattr(Output, "_kept_bits", lambda *args: 0)


@caught_as("started by itself", "false trip", "wrong verdict on a reload", seed=7)
def a_respelled_port_is_another_line(patch):
    patch.setattr(identity, "port_identity", lambda path: path)


@caught_as("started by itself", seed=31)
def the_state_file_loses_the_last_values(patch):
    wrap(patch, saved_state, "parse", lambda real, data: real(data).model_copy(update={"registers": []}))


@caught_as("mixture not reported", "started on half a recipe", seed=15)
def a_recipe_leaves_no_mark(patch):
    patch.setattr(RecipeRun, "_set_at_risk", lambda *args: None)


@caught_as("wrong verdict on a reload", seed=29)
def no_reload_is_refused(patch):
    patch.setattr(WrittenRegisters, "in_use_and_changed", lambda *args: [])


@caught_as("wrong machine", "started by itself", seed=19)
def a_register_with_a_new_meaning_has_no_past(patch):
    patch.setattr(WrittenRegisters, "_hand_on", lambda *args: None)


@caught_as("started by itself", seed=573)
def a_mended_map_sets_off_the_run_that_was_being_refused(patch):
    patch.setattr(WrittenRegisters, "note_refusal", lambda *args: None)


@caught_as("stop lost", seed=17)
def an_outputs_stop_is_never_sent(patch):
    _never_send(patch, lambda sending: sending.is_stop)


@caught_as("start lost", seed=33)
def an_outputs_run_is_never_sent(patch):
    _never_send(patch, lambda sending: sending.is_start)


def _never_send(patch, is_left_out):
    wrap(
        patch,
        waiting.WaitingValues,
        "ready",
        lambda real, *args: [value for value in real(*args) if not is_left_out(value.sending)],
    )


@pytest.mark.parametrize(("apply", "rules", "likeliest"), BREAKS)
def test_the_checker_catches_it(apply, rules, likeliest, monkeypatch):
    # Only CI's own seeds count, and of those the ones that make the same kind of plant.
    seeds = [seed for seed in CI_SEEDS if seed % 2 == likeliest % 2]
    seeds.sort(key=lambda seed: seed != likeliest)
    apply(monkeypatch)
    found = (violation.rule for seed in seeds for violation in violations(make_plant(seed).run()))
    assert any(rule in rules for rule in found)
