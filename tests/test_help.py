"""What `help()` shows of each public name."""

import doctest
import inspect
import re
import typing

import pytest

import odl_spectral as osp

WITHOUT_EXAMPLE = {"DivergenceError"}


def public_members():
    """Yield each public name, and each public method and property of a class, with a label."""
    for name in osp.__all__:
        public = getattr(osp, name)
        yield name, public
        for key in vars(public) if inspect.isclass(public) else ():
            member = getattr(public, key)
            if not key.startswith("_") and (inspect.isroutine(member) or hasattr(member, "__get__")):
                yield f"{name}.{key}", member


MEMBERS = dict(public_members())
CALLABLES = {
    label: member
    for label, member in MEMBERS.items()
    if callable(member) and not (inspect.isclass(member) and issubclass(member, Exception))
}


@pytest.mark.parametrize("label", CALLABLES)
def test_each_parameter_and_what_is_returned_is_described(label):
    member = CALLABLES[label]
    text = inspect.getdoc(member)
    described = re.findall(r"\w+", " ".join(re.findall(r"^([\w*, ]+) : ", text, re.MULTILINE)))
    not_for_users = {"self", "rest", "named"} if member is osp.Result else {"self"}
    assert set(inspect.signature(member).parameters) - {*not_for_users, *described} == set()
    if inspect.isroutine(member) and member.__annotations__["return"] not in (None, "None"):
        assert "Returns\n-------" in text


@pytest.mark.parametrize("label", CALLABLES)
def test_a_signature_is_short_and_names_no_private_module(label):
    signature = str(inspect.signature(CALLABLES[label]))
    assert len(signature) < 340
    assert "odl_spectral._" not in signature + inspect.getdoc(CALLABLES[label])


def test_the_types_that_public_functions_return_are_public():
    def classes_in(hint):
        return {hint, *(inner for argument in typing.get_args(hint) for inner in classes_in(argument))}

    functions = [getattr(member, "fget", None) or getattr(member, "func", member) for member in MEMBERS.values()]
    functions.remove(osp.torch_module)  # its type is PyTorch's, which need not be installed
    hints = [typing.get_type_hints(function)["return"] for function in functions if inspect.isroutine(function)]
    returned = {kind for hint in hints for kind in classes_in(hint) if inspect.isclass(kind)}
    ours = {kind for kind in returned if kind.__module__.startswith("odl_spectral")}
    assert osp.Finding in ours and {kind for kind in ours if getattr(osp, kind.__name__, None) is not kind} == set()


def test_every_public_name_has_an_example():
    assert {name for name in osp.__all__ if ">>>" not in inspect.getdoc(MEMBERS[name])} == WITHOUT_EXAMPLE


@pytest.mark.parametrize("label", [label for label, member in MEMBERS.items() if ">>>" in inspect.getdoc(member)])
def test_an_example_gives_what_it_shows(label, tmp_path, monkeypatch):
    if label == "torch_module":
        pytest.importorskip("torch", reason="PyTorch is the extra [torch]")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(MEMBERS[label]), {}, label, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
