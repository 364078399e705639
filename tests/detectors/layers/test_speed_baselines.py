import pytest

from benchmarks.protocols.layers import NAMES, training_step


def first_loss(name, plain):
    step = training_step(name, plain=plain, batch=2)
    step.func.__self__.eval()  # dropout would draw other masks
    return step().item()


@pytest.mark.parametrize("name", NAMES)
def test_a_whole_network_has_the_same_loss_on_the_plain_layers(name):
    assert first_loss(name, plain=True) == pytest.approx(first_loss(name, plain=False), rel=1e-4)
