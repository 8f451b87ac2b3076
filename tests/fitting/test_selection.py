"""The selection loop, on models that are only an error and a list of parts."""

import math
from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.selection import Diagnostic, Proposal, Selection


class Toy(NamedTuple):
    error: float
    parts: tuple = ()
    family: str = "one"
    surcharge: float = 0.0

    @property
    def expected_error(self):
        return self.error + self.surcharge

    @property
    def esr(self):
        return self.error


def offer(label, model, bound=0.0, ledger=None):
    def attempt(limit):
        if ledger:
            ledger.spent += 1
        return model

    return Proposal(label, bound, model.parts, model.family, attempt)


def select(starts, propose=lambda model: (), ledger=None, **settings):
    ledger = ledger or Ledger()
    best = Selection(propose, ledger, **settings).run(starts)[0]
    return best, [(decision.proposal, decision.outcome) for decision in ledger.decisions]


@pytest.mark.parametrize(("error", "outcome"), [(0.055, "kept"), (0.062, "rejected")])
def test_a_part_is_kept_if_it_divides_the_error_by_its_penalty(error, outcome):
    assert penalties.PENALTIES["second source"] == 1.7
    richer = offer("richer", Toy(error, ("second source",)))
    assert select([offer("plain", Toy(0.1)), richer])[1] == [("plain", "kept"), ("richer", outcome)]


def test_a_move_that_waits_is_tried_in_a_later_run_and_work_aside_leaves_the_budget():
    ledger = Ledger(2)
    selection = Selection(lambda model: (), ledger)
    moves = [offer(name, Toy(error), ledger=ledger) for name, error in (("a", 0.2), ("b", 0.19))]
    assert selection.run(moves, waits=lambda move: move.label == "b") == [Toy(0.2)]
    with ledger.aside(5):
        ledger.spent += 5
        assert ledger.is_spent
    assert selection.run() == [Toy(0.19)] and selection.stalled == 1 and ledger.is_spent


def test_nothing_is_tried_or_looked_at_that_could_not_win():
    moves = [
        offer("richer", Toy(0, ("stagger",))),
        Diagnostic("look", 0, ("stagger",), pytest.fail),
    ]
    assert select([offer("exact", Toy(1e-7))], lambda model: moves)[1] == [("exact", "kept")]


def test_the_lowest_bound_goes_first_and_may_rule_the_rest_out():
    starts = [offer("fallback", Toy(0.5), bound=0.01), offer("likely", Toy(0.001), bound=1e-4)]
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
        return [offer("useless", Toy(1.0)), offer("useful", Toy(error), bound=error)]

    log = select([offer("start", Toy(0.1))], propose)[1]
    assert log.count(("useless", "rejected")) == trials and ("useful", "kept") in log


def test_a_spent_budget_cuts_growth_and_says_so_but_still_simplifies():
    ledger = Ledger(budget=1)

    def propose(model):
        return [offer("richer", Toy(0.001, ("wander", "stagger"))), offer("plainer", Toy(0.1), 0.1)]

    ledger.spent = 1
    best, log = select([offer("start", Toy(0.1, ("wander",)))], propose, ledger)
    assert best == Toy(0.1) and log[1:3] == [("richer", "cut"), ("plainer", "kept")]
    assert "the budget was spent" in ledger.decisions[1].describe()


def test_a_stop_still_leaves_a_model_and_a_diverged_one_never_wins():
    starts = [offer("diverged", Toy(math.inf)), offer("good", Toy(0.1), bound=0.01)]
    assert select(starts, should_stop=lambda: True)[1] == [("diverged", "kept")]
    assert select(starts)[0] == Toy(0.1)


PARTS = st.lists(st.sampled_from(sorted(penalties.PENALTIES)), max_size=3).map(tuple)


@given(
    st.lists(
        st.builds(Toy, st.floats(0, 1), PARTS, st.sampled_from("ab"), st.just(0.0)), min_size=1
    ),
    st.data(),
)
def test_with_true_bounds_it_finds_the_least_score(models, data):
    def score(model):
        return (model.error + 2e-5) * math.prod(penalties.PENALTIES[p] for p in model.parts)

    starts = [offer("", m, m.error * data.draw(st.floats(0, 1))) for m in models]
    assert score(select(starts)[0]) == pytest.approx(min(map(score, models)), rel=3e-3)


def test_a_model_that_is_poor_as_saved_scores_worse():
    assert penalties.error_of(1e-3, 0.0) == pytest.approx(1e-3)
    assert penalties.error_of(1e-3, 0.2) > 2.5e-3


def dear(label, model, bound, ledger):
    def attempt(limit):
        ledger.spent += 1_000
        return model

    return Proposal(label, bound, model.parts, model.family, attempt)


def test_a_search_that_gains_nothing_by_its_work_falls_back_in_the_queue():
    ledger = Ledger()
    gains = [dear(f"gain {i}", Toy(0.9), 0.001, ledger) for i in range(2)]
    wahs = [dear("wah", Toy(0.9, family="two"), 0.002, ledger)]
    starts = [
        Diagnostic("", 0, (), lambda own=own: own, line=own[0].label) for own in (gains, wahs)
    ]
    assert [label for label, _ in select(starts, ledger=ledger)[1]] == ["gain 0", "wah", "gain 1"]


def test_the_incumbent_is_finished_before_more_losers_of_its_own_core_start():
    ledger = Ledger()
    starts = [offer("leader", Toy(0.1)), *(dear("loser", Toy(0.8), 0.01, ledger) for _ in range(5))]
    log = select(starts, lambda m: [offer("grown", Toy(1e-4), 0.05)] * (m.error == 0.1), ledger)[1]
    assert [label for label, _ in log] == ["leader", "loser", "loser", "grown"]


def test_a_search_that_is_still_gaining_much_is_not_cut_short():
    ledger = Ledger(budget=1_000)

    def propose(model):
        better = Toy(model.error / (3 if model.error > 1e-3 else 1.2))
        return [dear(f"from {model.error}", better, 0.0, ledger)]

    best, log = select([offer("start", Toy(0.09))], propose, ledger)
    assert best.error == pytest.approx(0.09 / 3**5 / 1.2) and log[-1][1] == "cut"


def test_a_look_that_starts_anew_is_made_once_and_outlives_the_model_that_asked_for_it():
    looks = []

    def propose(model):
        fresh = Diagnostic("voices", 1e-3, (), lambda: looks.append(model) or (), line="voices")
        return [fresh, offer("better", Toy(0.01))]

    select([offer("start", Toy(0.1))], propose)
    assert looks == [Toy(0.1)]


@pytest.mark.parametrize("order", [1, -1])
def test_what_a_whole_family_bears_counts_against_other_families_alone(order):
    """With its surcharge, the richer model's error is only a twentieth lower. Without, a half."""
    richer, plain = Toy(0.005, ("stagger",), surcharge=0.09), Toy(0.01, surcharge=0.09)
    starts = [offer("richer", richer), offer("plain", plain)][::order]
    assert select(starts)[0] is richer
    assert select([*starts, offer("other", Toy(0.02, family="two"))])[0].family == "two"
