"""model.json: round trips, editors, damage, and every released version."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phaserjax
from helpers import SAMPLES, coloured_model, every_kind, noise

TEXT = (SAMPLES / "model-v1.json").read_text()
DOCUMENT = json.loads(TEXT)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=5), inner, max_size=3)
    ),
    max_leaves=6,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("model") / "model.json"


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(*map(jax.tree.leaves, (a, b))):
        np.testing.assert_allclose(x, y, rtol=1e-12)


def loads_safely_or_is_refused(path):
    try:
        model = phaserjax.load(path)
        assert np.isfinite(phaserjax.render(model, noise(300), 44_100)).all()
    except phaserjax.PhaserError as error:
        assert str(error).endswith(".")


def test_round_trip(tmp_path):
    model = dataclasses.replace(coloured_model(), finished=False, stereo_phase=0.2, recipe="paper")
    phaserjax.save(model, tmp_path)
    assert_same(phaserjax.load(tmp_path / "model.json"), model)
    assert [file.name for file in tmp_path.iterdir()] == ["model.json"]


@pytest.mark.parametrize("name", every_kind())
def test_every_kind_round_trips(path, name):
    phaserjax.save(every_kind()[name], path)
    assert json.loads(path.read_text())["version"] == 6
    assert_same(phaserjax.load(path), every_kind()[name])


@pytest.mark.parametrize("name", every_kind())
def test_version_2_opens_whole(name):
    file = SAMPLES / "model-v2" / f"{name.replace(' ', '-')}.json"
    assert_same(phaserjax.load(file), every_kind()[name])


@pytest.mark.parametrize("file", sorted(SAMPLES.glob("model-v*/*.json")), ids=lambda f: f.stem)
def test_a_file_of_any_version_is_written_as_the_present_one(path, file):
    phaserjax.save(model := phaserjax.load(file), path)
    assert json.loads(path.read_text())["version"] == 6
    assert_same(phaserjax.load(path), model)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    phaserjax.save(coloured_model(), "~/pedal.json")
    assert (tmp_path / "pedal.json").exists()
    assert_same(phaserjax.load("~/pedal.json"), coloured_model())


@pytest.mark.parametrize("name", ["flanger", "wah", "bent-phaser"])
@given(st.data(), values)
def test_any_value_in_any_field_of_version_2(path, name, data, value):
    document = json.loads((SAMPLES / "model-v2" / f"{name}.json").read_text())
    parts = [document, *(part for part in document.values() if isinstance(part, dict))]
    part = data.draw(st.sampled_from(parts))
    part[data.draw(st.sampled_from(sorted(part)))] = value
    path.write_text(json.dumps(document))
    loads_safely_or_is_refused(path)


def test_version_1_opens_whole():
    assert_same(phaserjax.load(SAMPLES / "model-v1.json"), coloured_model())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_load_as_editors_save_them(path, encoding):
    path.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert_same(phaserjax.load(path), coloured_model())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:200], "damaged"),
        ("[" * 100_000, "damaged"),
        pytest.param(TEXT + " " * 128_000_000, "limit", id="too large"),
        ('{"esr": 0.1}', "not a model"),
        (json.dumps(DOCUMENT | {"version": 7}), "newer.*Upgrade"),
        (json.dumps({k: v for k, v in DOCUMENT.items() if k != "mix"}), 'missing the field "mix"'),
        (json.dumps(DOCUMENT | {"feedbak": 0.1}), 'edit "feedback"'),
        (json.dumps(DOCUMENT | {"feedback": 1.2}), "unstable.*feedback"),
        (
            json.dumps(DOCUMENT | {"pre": DOCUMENT["pre"] | {"damping": -1}}),
            "pre filter is unstable",
        ),
        (json.dumps(DOCUMENT | {"gain": float("nan")}), "gain is nan"),
        (TEXT.replace('"mix"', '"mix": 0.1, "mix"'), "twice"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_names_its_cause(path, text, message):
    path.write_text(text)
    with pytest.raises(phaserjax.PhaserError, match=message):
        phaserjax.load(path)


@given(st.sampled_from(sorted(DOCUMENT)), values)
def test_any_value_in_any_field(path, name, value):
    path.write_text(json.dumps(DOCUMENT | {name: value}))
    loads_safely_or_is_refused(path)


@given(st.integers(0, 900), st.binary(max_size=4), st.integers(0, 4))
def test_any_damage_to_the_bytes(path, at, inserted, removed):
    path.write_bytes(TEXT.encode()[:at] + inserted + TEXT.encode()[at + removed :])
    loads_safely_or_is_refused(path)


def test_a_model_that_would_not_load_is_not_saved(path):
    path.write_text(TEXT)
    with pytest.raises(phaserjax.PhaserError, match="unstable"):
        phaserjax.save(dataclasses.replace(coloured_model(), feedback=2.0), path)
    assert path.read_text() == TEXT


def test_the_presets_are_colour_off_and_on():
    off, on = phaserjax.load("small-stone"), phaserjax.load("small-stone-colour")
    assert off.stages == on.stages == 4 and abs(off.feedback) < 0.1 < 0.6 < on.feedback
    with pytest.raises(phaserjax.PhaserError, match="small-stone-colour"):
        phaserjax.load("big-muff")


def places_in(part, keys=()):
    """The keys of every field at any depth. Of a list, only the first item counts."""
    children = part if isinstance(part, dict) else dict(enumerate(part[:1]))
    for key, child in children.items():
        yield (*keys, key)
        if isinstance(child, dict | list):
            yield from places_in(child, (*keys, key))


def edited(document, keys, edit):
    copy = part = json.loads(json.dumps(document))
    for key in keys[:-1]:
        part = part[key]
    edit(part, keys[-1])
    return json.dumps(copy)


@pytest.mark.parametrize("file", sorted(SAMPLES.glob("model-v[3456]/*.json")), ids=lambda f: f.stem)
def test_every_part_refuses_a_wrong_type_a_missing_field_and_an_unknown_one(path, file):
    document = json.loads(file.read_text("utf-8"))
    for keys in places_in(document):
        edits = [lambda part, key: part.__setitem__(key, [["1"]])]
        if isinstance(keys[-1], str):
            edits.append(lambda part, key: part.update({key + "x": part[key]}))
            edits += [] if keys in [("pull",), ("drift",)] else [dict.pop]  # Those are optional.
        for edit in edits:
            path.write_text(edited(document, keys, edit))
            with pytest.raises(phaserjax.PhaserError):
                phaserjax.load(path)
                pytest.fail(f"An edit of {keys} loads.")


@pytest.mark.parametrize(
    ("name", "keys", "value", "message"),
    [
        ("voices", ("voices", 0, "delay_ms", 1), [90.0], "longest_ms"),
        ("sections", ("sections", "low"), [1.0], "sections"),
        ("captured", ("pots", "dials", 0, "is_log"), "true", "is_log"),
    ],
)
def test_fields_that_contradict_each_other_are_named(path, name, keys, value, message):
    document = json.loads((SAMPLES / f"model-v3/{name}.json").read_text())
    path.write_text(edited(document, keys, lambda part, key: part.__setitem__(key, value)))
    with pytest.raises(phaserjax.PhaserError, match=message):
        phaserjax.load(path)


def test_editing_a_dials_value_turns_the_pot(path):
    model = phaserjax.load("small-stone-full")
    phaserjax.save(model, path)
    document, keys = json.loads(path.read_text()), ("pots", "dials", 1, "value")
    path.write_text(edited(document, keys, lambda part, key: part.__setitem__(key, 1)))
    expected = phaserjax.render(model.with_pots(colour="on"), noise(3_000))
    assert phaserjax.esr(expected, phaserjax.render(phaserjax.load(path), noise(3_000))) < 1e-8


def test_version_4_keeps_a_pots_unit(path):
    model = phaserjax.load(SAMPLES / "model-v4/clock.json")
    phaserjax.save(model, path)
    assert_same(phaserjax.load(path).with_pots(amount="1:30"), model.with_pots(amount=13.5))
