"""The selection loop, on models that are only an error and a list of parts."""

import math
from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.selection import Inquiry, Proposal, Selection


class Toy(NamedTuple):
    error: float
    parts: tuple = ()
    family: str = "one"

    @property
    def esr(self):
        return self.error


def offer(label, model, hope=0.0, ledger=None):
    def attempt(limit):
        if ledger:
            ledger.spent += 1
        return model

    return Proposal(label, hope, model.parts, model.family, attempt)


def select(starts, propose=lambda model: (), ledger=None, **settings):
    ledger = ledger or Ledger()
    best = Selection(propose, ledger, **settings).run(starts)[0]
    return best, [(decision.proposal, decision.outcome) for decision in ledger.decisions]


@pytest.mark.parametrize(("error", "outcome"), [(0.055, "kept"), (0.062, "rejected")])
def test_a_part_is_kept_if_it_divides_the_error_by_its_penalty(error, outcome):
    assert penalties.PENALTIES["second source"] == 1.7
    richer = offer("richer", Toy(error, ("second source",)))
    assert select([offer("plain", Toy(0.1)), richer])[1] == [("plain", "kept"), ("richer", outcome)]


def test_nothing_is_tried_or_looked_at_that_could_not_win():
    moves = [offer("richer", Toy(0, ("stagger",))), Inquiry("look", 0, ("stagger",), pytest.fail)]
    assert select([offer("exact", Toy(1e-7))], lambda model: moves)[1] == [("exact", "kept")]


def test_the_most_hopeful_goes_first_and_may_rule_the_rest_out():
    starts = [offer("fallback", Toy(0.5), hope=0.01), offer("likely", Toy(0.001), hope=1e-4)]
    assert select(starts)[1] == [("likely", "kept")]


@pytest.mark.parametrize(("second_error", "best_error"), [(0.03, 1e-4), (0.3, 0.01)])
def test_a_rival_can_overtake_only_while_it_is_close(second_error, best_error):
    def propose(model):
        return [offer("grown", Toy(1e-4, family="two"))] if model.error == second_error else []

    starts = [offer("first", Toy(0.01)), offer("second", Toy(second_error, family="two"))]
    assert select(starts, propose)[0].error == best_error


@pytest.mark.parametrize(("error", "trials"), [(0.08, 1), (0.01, 2)])
def test_a_rejected_proposal_comes_back_only_once_the_error_has_halved(error, trials):
    def propose(model):
        return [offer("useless", Toy(1.0)), offer("useful", Toy(error), hope=error)]

    log = select([offer("start", Toy(0.1))], propose)[1]
    assert log.count(("useless", "rejected")) == trials and ("useful", "kept") in log


def test_a_spent_budget_cuts_growth_and_says_so_but_still_simplifies():
    ledger = Ledger(budget=1)

    def propose(model):
        return [offer("richer", Toy(0.001, ("wander", "stagger"))), offer("plainer", Toy(0.1), 0.1)]

    best, log = select([offer("start", Toy(0.1, ("wander",)), ledger=ledger)], propose, ledger)
    assert best == Toy(0.1) and log[1:3] == [("richer", "cut"), ("plainer", "kept")]
    assert "the budget was spent" in ledger.decisions[1].describe()


def test_a_stop_still_leaves_a_model_and_a_diverged_one_never_wins():
    starts = [offer("diverged", Toy(math.inf)), offer("good", Toy(0.1), hope=0.01)]
    assert select(starts, should_stop=lambda: True)[1] == [("diverged", "kept")]
    assert select(starts)[0] == Toy(0.1)


PARTS = st.lists(st.sampled_from(sorted(penalties.PENALTIES)), max_size=3).map(tuple)


@given(
    st.lists(st.builds(Toy, st.floats(0, 1), PARTS, st.sampled_from("ab")), min_size=1), st.data()
)
def test_with_honest_hopes_it_finds_the_least_score(models, data):
    def score(model):
        return (model.error + 2e-5) * math.prod(penalties.PENALTIES[p] for p in model.parts)

    starts = [offer("", m, m.error * data.draw(st.floats(0, 1))) for m in models]
    assert score(select(starts)[0]) == pytest.approx(min(map(score, models)), rel=3e-3)


def test_a_model_that_is_poor_as_saved_scores_worse():
    assert penalties.error_of(1e-3, 0.0) == pytest.approx(1e-3)
    assert penalties.error_of(1e-3, 0.2) > 2.5e-3


def test_a_core_that_gains_nothing_by_its_work_falls_back_in_the_queue():
    ledger = Ledger()

    def dear(label, core, hope):
        def attempt(limit):
            ledger.spent += 1_000
            return Toy(0.9, (core,), core)

        return Proposal(label, hope, (core,), core, attempt)

    starts = [dear(f"gain {i}", "gain", 0.001) for i in range(2)]
    log = select([*starts, dear("wah", "resonator", 0.002)], ledger=ledger)[1]
    assert [label for label, _ in log] == ["gain 0", "wah", "gain 1"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_familys_surcharge_does_not_hide_what_a_part_gains(order):
    """With its surcharge, the richer model's error is only a twentieth lower. Without, a half."""
    richer, plain = Toy(0.095, ("stagger",)), Toy(0.1)
    starts = [offer("richer", richer), offer("plain", plain)][::order]
    assert select(starts, surcharge=lambda _: 0.09)[0] is richer
    assert select(starts)[0] is plain
