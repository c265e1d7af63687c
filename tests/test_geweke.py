import numpy as np
import pytest

from tests.geweke import assert_keeps_joint


def prior(rng):
    return {"rate": rng.gamma(2)}


def simulate(state, rng):
    return rng.poisson(state["rate"], 3)


def watch(state, counts):
    return state | {"misfit": abs(counts.mean() - state["rate"])}


def walk(jacobian):
    def move(state, counts, rng):
        old, new = state["rate"], state["rate"] * np.exp(rng.normal())
        log_ratio = (1 + counts.sum() + jacobian) * np.log(new / old) - 4 * (new - old)
        return {"rate": new if log_ratio + rng.exponential() > 0 else old}

    return move


def test_a_right_move_passes():
    assert_keeps_joint(prior, simulate, walk(jacobian=1), steps=15, watch=watch)


@pytest.mark.parametrize("move", [walk(jacobian=0), lambda state, counts, rng: prior(rng)], ids=["jacobian", "deaf"])
def test_a_wrong_move_fails(move):
    with pytest.raises(AssertionError, match="drifted"):
        assert_keeps_joint(prior, simulate, move, steps=15, watch=watch)
