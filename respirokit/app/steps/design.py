"""Step 4: the bench's limits, and the experiment that is designed within them."""

from functools import partial

from nicegui import ui

from respirokit.app import fields, plots, work
from respirokit.app.fields import EntryError, Field
from respirokit.app.jobs import Cancelled
from respirokit.app.session import Upload
from respirokit.app.steps import Part, Step, scroll_to
from respirokit.app.widgets import (
    Form,
    Plot,
    Runner,
    box,
    button,
    fold,
    heading,
    hint,
    notice,
    table,
)
from respirokit.app.wording import explained
from respirokit.errors import InputError, RespirokitError
from respirokit.respirometry.design.next_test import takes_a_schedule
from respirokit.respirometry.lab_tests import TESTS
from respirokit.results import Grid, show


class DesignStep(Step):
    def waits_for(self) -> str:
        upload = self.session.current
        return "" if upload and upload.analysed else "Get the dosing that will teach you most."

    def build(self) -> None:
        self._busy = False
        self._failure: tuple[work.Analysed, Exception] | None = None
        self._aim = ui.label()
        heading("Limits of your bench")
        self._limits = Part()
        with box("grid thirds"):
            self._bench_form = Form(self.session.entries, self.entered)
            self._bench_form.add(fields.BENCH)
        hint("With the reactor volume, the stock solution and the amounts of step 2, the protocol is in mL.")
        self._errors = Part()
        with box("line"):
            self._start = button("Design the experiment", self._design, "play_arrow", "unelevated")
        self.runner = Runner()
        self._stale, self._result = Part(), Part()

    def update(self) -> None:
        upload = self.session.current
        assert upload is not None
        assert upload.analysed is not None
        pulse = upload.analysed.result.respirograms[upload.shown_pulse]
        best, rivals = pulse.verdict.best, pulse.verdict.rivals
        target = upload.entries.get("target")
        usual = (
            TESTS[pulse.test].aim if TESTS[pulse.test].aim in pulse.answers else "the least certain parameter"
        )
        aim = f"measure {target or usual} of {best} more precisely"
        if rivals and not target and takes_a_schedule(pulse, False):
            aim = f"tell {best} from {' and '.join(rivals)}"
        self._aim.text = f"The design builds on {pulse.title()}, and aims to {aim}."
        if not self.session.is_up_to_date(upload):
            self._aim.text += " That analysis is from before you changed an entry."
        self._limits.show(upload, partial(self._draw_limits, upload))
        targets = {name: name for name in pulse.kinetic[best] if name in pulse.fit.names}
        self._limit_form.offer("target", targets)
        error = self._failure[1] if self._failure and self._failure[0] is upload.analysed else None
        try:
            limits = self.session.limits(upload)
        except InputError as refused:
            limits, error = None, refused
        for form in (self._limit_form, self._bench_form):
            form.update(upload.units() | {"time": pulse.time_unit}, error)
        texts = [] if error is None or isinstance(error, EntryError) else [str(error)]
        self._errors.show(texts, partial(notice, "error", texts))
        self._start.enabled = not self._busy
        stale = bool(upload.designed and upload.designed.keywords != limits and not self._busy)
        changed = ["You changed a limit or the pulse after this design. Design again to update it."] * stale
        self._stale.show(stale, partial(notice, "warning", changed))
        self._result.show(upload.designed, partial(_draw_design, upload.designed))

    def _draw_limits(self, upload: Upload) -> None:
        with box("grid thirds"):
            self._limit_form = Form(upload.entries, self.entered)
            self._limit_form.add(fields.LIMITS)

    async def entered(self, field: Field) -> None:
        self._failure = None
        self.page.update()

    async def _design(self) -> None:
        upload = self.session.current
        if self._busy or upload is None or (analysed := upload.analysed) is None:
            return
        self._busy, self._failure = True, None
        self.page.update()
        try:
            job = partial(work.run_design, analysed, self.session.limits(upload))
            designed = await self.runner.run("Designing", job)
        except (Cancelled, EntryError):  # The fields show what is wrong with them.
            pass
        except Exception as error:
            self._failure = analysed, RespirokitError(explained(error))
        else:
            if upload.analysed is analysed:
                upload.designed = designed
                scroll_to(self._result.view)
        finally:
            self._busy = False
            self.page.update()


def _draw_design(designed: work.Designed | None) -> None:
    if designed is None:
        return
    headline, _, *details = designed.summary
    criterion, gain = next(iter(designed.result.gain.items()))
    times = "Over a million" if gain >= 1e6 else show(gain, 3)
    of = "power to tell the models apart" if criterion == "T" else "information"
    with box("verdict"):
        notice("good" if gain > 1.02 else "info", [str(headline)], f"Gain: {times} times the {of}")
    notice("warning", designed.result.warnings)
    bench = designed.result._study.file.bench
    unit = bench.unit.replace("%", "% of the volume") if bench.dose else "% of the earlier dose"
    caption = f"The predicted record (simulated), with each dose in {unit}. Grey is what it is compared with."
    Plot(partial(plots.prediction, designed), "prediction", caption)
    heading("Protocol")
    with ui.element("ol").classes("protocol"):
        for step in designed.result.protocol:
            with ui.element("li"):
                ui.label(step)
    if len(designed.result.doses) > 1:
        hint(
            "To analyse that record on this page, enter the times and amounts in step 2, and under “More "
            "about the experiment” choose to fit the doses together."
        )
    with fold("Predicted precision and details"):
        for block in details:
            table(block) if isinstance(block, Grid) else hint(block)
