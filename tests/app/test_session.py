"""What lies behind the page, without a browser."""

import asyncio
import io
import shlex
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from respirokit import command_line
from respirokit.app import commands, fields, plots, work
from respirokit.app.fields import EntryError
from respirokit.app.jobs import Cancelled, Job
from respirokit.app.session import MAX_FILES, Pulse, Session
from respirokit.app.wording import named_in, reworded
from respirokit.datasets.simulated import DEMO_FILE
from respirokit.errors import InputError
from respirokit.model.model import LIBRARY
from respirokit.progress import track
from respirokit.respirometry.fit.candidates import load_candidates


def wait(coroutine):
    """Playwright may hold this thread's event loop."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, coroutine).result()


def two_pulses():
    """The simulated example twice over, without a header, and with decimal commas."""
    time, our = np.loadtxt(DEMO_FILE, delimiter=",", skiprows=2)[::2].T
    rows = zip(np.concatenate([time, time + 45.2]), np.tile(60 * our, 2), strict=True)
    return "".join(f"{t:.1f};{y:.3f}\r\n" for t, y in rows).replace(".", ",").encode()


@pytest.fixture
def session(tmp_path_factory):
    return Session(tmp_path_factory.mktemp("sessions"))


@pytest.fixture
def upload(session):
    upload = session.add("-my run's $HOME.csv", two_pulses())
    upload.entries |= {"time_unit": "min", "kind": "our", "unit": "mg/L/h", "signal": "2"}
    wait(upload.refresh())
    return upload


def test_the_archive_holds_commands_that_give_its_results_again(session, upload, cli):
    own = (LIBRARY / "first-order.toml").read_text().replace('"first-order"', '"mine"')
    session.own_models["my model.toml"] = work.read_model(session.keep("my model.toml", own.encode()))
    session.models = {"single-monod", "my model.toml"}
    session.entries |= {"noise": "white", "lag": "yes", "drift": "no", "volume": "2", "stock": "1e4"}
    upload.entries |= {"start": "1,5", "biomass": "900", "decimal": "comma", "skip": "1", "doses": "2"}
    wait(upload.refresh())
    # The rows are not in the order of time.
    for pulse, time, amount in zip(upload.pulses, (50.2, 5), ("60", "50"), strict=True):
        upload.move_pulse(pulse, time)
        upload.entries[pulse.amount.key] = amount
    upload.analysed, upload.shown_pulse = work.run_analysis(session.request(upload)), 1
    assert [pulse.dose for pulse in upload.analysed.result.respirograms] == [50, 60]
    designed = work.run_design(upload.analysed, session.limits(upload))
    for result in (upload.analysed, designed):
        vars(result)["report"] = b""  # Drawing is slow, and the browser test compares the report.

    with zipfile.ZipFile(io.BytesIO(work.archive([upload.analysed, designed]))) as packed:
        packed.extractall("page")
    for file in Path("page/inputs").iterdir():
        file.rename(file.name)
    for line in Path("page/commands.txt").read_text().splitlines()[1:]:
        words = shlex.split(line)
        assert cli(*words[1:]).code == 0
        again, offered = (Path(root, words[-1], "table.csv").read_text("utf-8") for root in (".", "page"))
        assert again.replace("./-my", "'-my") == offered
    assert words[1] == "design"

    assert session.is_up_to_date(upload)
    session.entries["noise"] = ""
    assert not session.is_up_to_date(upload)


def test_every_field_is_an_option_of_its_command(session, upload):
    from typer.main import get_command

    from respirokit.cli import build_app

    def options(name):
        return {o for p in get_command(build_app()).commands[name].params for o in p.opts + p.secondary_opts}

    shown = (*fields.READING, *fields.SLUDGE, *fields.RESPIROMETER, *fields.FITTING)
    upload.entries |= {field.key: next(iter(field.choices or "1")) for field in shown}
    session.entries = upload.entries
    words = commands.analyse_words("a.csv", session.request(upload).keywords, "out")
    used = {word for word in words if word.startswith("--")}
    assert len(used) == len(shown) + 2
    assert used <= options("analyse")
    limits = {field.key: 1 for field in (*fields.LIMITS, *fields.BENCH)}
    assert {word for word in commands.design_words("a", limits, "b") if "--" in word} <= options("design")


def test_every_offered_model_and_unit_is_known_to_the_library():
    from respirokit.data.units import is_oxygen_unit

    assert [c.name for c in load_candidates(list(fields.MODELS), "min")] == list(fields.MODELS)
    assert [unit for unit in fields.COLUMNS[-1].choices if not is_oxygen_unit(unit)] == []


def test_amounts_stay_with_their_pulses_when_the_window_changes(upload):
    def amounts():
        wait(upload.refresh())
        return upload.keywords()["dose"]

    upload.entries |= {pulse.amount.key: text for pulse, text in zip(upload.pulses, "12", strict=True)}
    upload.entries["start"] = "40"
    assert amounts() == [2]
    upload.entries["start"] = ""
    assert amounts() == [1, 2]
    assert "pulses" not in upload.keywords()


def test_errors_name_the_entry_that_caused_them(upload):
    def marked():
        wait(upload.refresh())
        with pytest.raises(EntryError) as caught:
            upload.keywords()
        return list(caught.value.messages)

    first, second = upload.pulses
    upload.entries[first.amount.key] = "50"
    assert marked() == [second.amount.key]
    upload.entries[first.amount.key] = ""
    upload.pulses.append(third := Pulse())
    assert marked() == [third.time.key]
    upload.move_pulse(third, float(upload.entries[second.time.key]))
    assert marked() == [third.time.key]
    upload.entries |= {"start": "30", "end": "20"}
    assert marked() == ["start", "end"]
    upload.entries |= {"start": "200", "end": "300"}
    wait(upload.refresh())
    assert named_in(str(upload.problem)) == ["start", "end"]
    assert reworded(str(upload.problem)).startswith(
        f"{upload.name}: the window from 200 to 300 holds no data"
    )


def test_names_never_become_paths_and_namesakes_are_kept_apart(session):
    first = session.add("../run.csv", b"")
    wait(first.refresh())
    assert str(first.problem).startswith(".._run.csv: is empty")
    assert not first.needs_input
    assert session.add("../run.csv", two_pulses()) is first
    wait(first.refresh())
    assert first.needs_input
    assert session.add("../run.csv", two_pulses()) is first
    second, third = session.add("../run.csv", b"1,2"), session.add(".._run.txt", b"1,2")
    assert second.name == ".._run-2.csv"
    assert len({first.label, second.label, third.label}) == 3
    assert {upload.source.path.parent for upload in session.uploads} == {session.folder}
    for number in range(MAX_FILES - 3):
        session.add(f"run{number}", b"")
    assert [upload.name for upload in session.uploads[12:14]] == ["run9", "run10"]
    with pytest.raises(InputError, match=f"takes {MAX_FILES} files"):
        session.add("one more", b"")


def test_the_word_for_a_column_selects_that_column(session):
    upload = session.add("a.csv", b"t (s),DO,DO,2\n" + b"".join(b"%d,1,2,3\n" % i for i in range(20)))
    wait(upload.refresh())
    for value, word in enumerate(list(upload.preview.columns)[1:], start=1):
        upload.entries["signal"] = word
        wait(upload.refresh())
        assert upload.preview.record.values[0] == value
    assert value == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [("[outputs", "not valid TOML"), ('[outputs]\ny = "t"', "named OUR"), (None, "describes a reactor")],
)
def test_a_bad_model_file_is_refused_by_its_name(session, content, cause):
    content = content or (LIBRARY / "bsm1.toml").read_text("utf-8")
    with pytest.raises(InputError, match=f"^mine.toml: .*{cause}"):
        work.read_model(session.keep("mine.toml", content.encode()))


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_survives_being_written(value):
    assert fields.number(command_line.written(value)) == value


@pytest.mark.parametrize("text", ["2,500", "nan", "inf", "5 mg", "1,2,3", "1.234,5"])
def test_a_doubtful_number_is_refused(text):
    with pytest.raises(InputError):
        fields.number(text)


def test_windows_gets_its_own_quotes():
    words = ["respirokit", "analyse", "my run's & co.csv", "--models", "a,b"]
    assert (
        command_line.line(words, windows=True) == '''respirokit analyse "my run's & co.csv" --models "a,b"'''
    )


@given(st.integers(2, 50_000), st.floats(0, 1))
def test_thinning_keeps_spikes_and_zooming_restores_every_row(count, share):
    time, values, spike = np.arange(count, dtype=float), np.zeros(count), int(share * (count - 1))
    values[spike] = 1
    rows = plots.thinned(time, values, None)
    assert spike in rows
    assert rows.size <= plots.MOST_POINTS + 2
    assert rows[-1] == count - 1
    assert set(range(count)[spike : spike + 900]) <= set(plots.thinned(time, values, (spike, spike + 900)))


def test_cancelling_stops_the_work_at_its_next_step():
    reached, go_on, done = threading.Event(), threading.Event(), []

    def slow():
        for step in track(range(4), "Counting"):
            if step == 1:
                reached.set()
                go_on.wait(60)
            done.append(step)

    job, queued = Job(slow), Job(lambda: "next")
    assert reached.wait(60)
    assert (job.status("a.csv").rpartition(" · ")[0], job.share()) == ("a.csv · Counting (2 of 4)", 0.25)
    assert "Waiting" in queued.status("b.csv")
    job.cancel()
    with pytest.raises(Cancelled):
        wait(job.result())
    go_on.set()
    assert wait(queued.result()) == "next"
    assert done == [0, 1]
