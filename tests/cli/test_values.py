"""Constraints and circles on the command line."""

import shlex

import numpy as np
import pytest

import odl_spectral as osp
from odl_spectral._cli.commands.values import format_constraint, parse_circle, parse_constraint


@pytest.mark.parametrize(
    "constraint",
    [osp.Constraint(energy=52.5, gamma=300.25), osp.Constraint(material="soft tissue", gamma=2.0, nonnegative=False)],
)
def test_a_printed_constraint_comes_back_through_a_shell(constraint):
    flag, text = shlex.split(format_constraint(constraint))
    assert flag == "--constraint" and parse_constraint(text) == constraint


@pytest.mark.parametrize(("text", "words"), [("energy=high", "must be a number"), ("gama=3", "did you mean 'gamma'")])
def test_a_wrong_constraint_is_named(text, words):
    with pytest.raises(osp.InputError, match=f"--constraint {text}: .*{words}"):
        parse_constraint(text)


@pytest.mark.parametrize(("text", "pixel"), [("-3,1,0.5", [0, 2, 2]), ("3,-1,0.5,-3.2", [3, 1, 0])])
def test_a_circle_lies_in_the_middle_slice_or_the_nearest(text, pixel):
    mask = parse_circle(text, osp.image_space((4, 4, 5), 2.0))
    assert np.argwhere(mask).tolist() == [pixel]
