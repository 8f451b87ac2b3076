"""The flags that choose which random pedals an experiment draws."""

from absl import flags

from support import runner

_FIRST = flags.DEFINE_integer("first_seed", 0, "Tune on other seeds than those that you report.")
_PEDALS = flags.DEFINE_integer("pedals", None, "How many of a kind. Default: the experiment's own.")


def chosen(usual: int, quick: int) -> range:
    count = quick if runner.QUICK.value else _PEDALS.value or usual
    return range(_FIRST.value, _FIRST.value + count)
