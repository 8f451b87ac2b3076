"""When a row counts as worse than its baseline."""

from support.runner import Row

# Another CPU's rounding sends a descent along another path, which moves an ESR by up to a fifth.
_ESR_FACTOR = 1.25
_ESR_MARGIN_PERCENT = 0.002  # The fit keeps no part for a gain that is smaller.
_USELESS_PERCENT = 30.0  # Two models that both leave more than this cannot be ranked.
_POOR_PERCENT = 1.5  # The fit's own limit, above which it must warn.
_RENDERS_FACTOR, _RENDERS_MARGIN = 1.5, 500  # One more trial of a delay line costs about 500.


def faults(new: Row, old: Row) -> list[str]:
    """Each way in which `new` is worse, in words."""
    found = []
    for key, name in (("esr_percent", "ESR"), ("followed_percent", "followed ESR")):
        now, before = new.get(key), old.get(key)
        is_ranked = now is not None and before is not None and before < _USELESS_PERCENT
        if is_ranked and not now <= _ESR_FACTOR * before + _ESR_MARGIN_PERCENT:
            found.append(f"its {name} rose from {before:.3g}% to {now:.3g}%")
    if is_named(old) and not is_named(new):
        found.append(f"a {new['true_effect']} is now called {_name(new)}")
    if _is_right(new) and new["warnings"] and not old["warnings"] and _is_right(old):
        found.append(f"a right model now draws a warning: {new['warnings'][0]}")
    if not _is_right(new) and old["warnings"] and not new["warnings"]:
        found.append("a wrong model no longer draws a warning")
    if new["renders"] > _RENDERS_FACTOR * old["renders"] + _RENDERS_MARGIN:
        found.append(f"it takes {new['renders']} renders, where it took {old['renders']}")
    return found


def is_named(row: Row) -> bool:
    """What is no pedal is rightly named by being given a cause."""
    if row["true_effect"] is None:
        return row.get("cause") is not None
    return row["effect"] == row["true_effect"]


def _is_right(row: Row) -> bool:
    return is_named(row) and (row.get("followed_percent") or row["esr_percent"]) < _POOR_PERCENT


def _name(row: Row) -> str:
    return f"a {row['effect']}" + ("" if row["warnings"] else ", with no warning")
