"""Step 3: the candidates, the run, and the verdict with its fits, parameters and votes."""

from functools import partial

from nicegui import ui
from nicegui.events import ValueChangeEventArguments

from respirokit.app import fields, plots, work
from respirokit.app.fields import EntryError
from respirokit.app.jobs import Cancelled
from respirokit.app.session import Upload
from respirokit.app.steps import Part, Step, scroll_to
from respirokit.app.steps.record import is_about_record
from respirokit.app.widgets import (
    Form,
    Plot,
    Runner,
    box,
    button,
    entry,
    fold,
    heading,
    hint,
    notice,
    table,
)
from respirokit.app.wording import explained, reworded
from respirokit.errors import RespirokitError
from respirokit.identify.fit import Fit
from respirokit.respirometry.fit.candidates import BOOK_MODELS
from respirokit.respirometry.respirogram import Respirogram
from respirokit.results import Grid

_MEANINGS = {
    "t_dose": "time of the dose",
    "Y": "yield",
    "K_S": "half-saturation constant, as substrate",
    "mu_max": "maximum growth rate",
    "k_max": "rate constant per biomass",
}


class AnalysisStep(Step):
    about_one_file = False

    def waits_for(self) -> str:
        usable = any(upload.preview.record for upload in self.session.uploads)
        return "" if usable else "Fit the candidate models, and see which one describes your sludge."

    def build(self) -> None:
        self._busy, self._remark = False, ""
        heading("Candidate models")
        with box("models"):
            for name in BOOK_MODELS:
                self._candidate(name, *fields.MODELS[name])
        hint("With all four ticked, the models that suit the recognised test join them or take their place.")
        self._own = Part()
        with fold("More models and options") as more:
            with box("models"):
                for name in (name for name in fields.MODELS if name not in BOOK_MODELS):
                    self._candidate(name, *fields.MODELS[name])
                    more.value |= name in self.session.models
            hint("To add a model of your own, drop its .toml file on this page.")
            self._form = Form(self.session.entries, self.entered)
            with box("grid"):
                self._form.add(fields.FITTING, more)
        with box("line"):
            self._start = button("Analyse", self._analyse, "play_arrow", "unelevated")
        self.runner = Runner()
        self._notices = Part()
        with box("stack part") as self._results:
            self._how_to_choose = hint("Each dose or vessel has its own result. Click one to see it.")
            self._list, self._pulse = Part("entries"), Part()

    def _candidate(self, name: str, title: str, description: str) -> None:
        def toggled(event: ValueChangeEventArguments) -> None:
            (self.session.models.add if event.value else self.session.models.discard)(name)
            self.page.update()

        with ui.checkbox(value=name in self.session.models, on_change=toggled).props("dense") as tick:
            tick.props["aria-label"] = title
            ui.label(title)
            hint(description)

    def update(self) -> None:
        session, upload = self.session, self.session.current
        self._own.show(list(session.own_models.values()), self._draw_own_models)
        self._start.text = "Analyse" + f" {len(session.uploads)} files" * (len(session.uploads) > 1)
        self._start.enabled = bool(session.models) and not self._busy
        failures = [self._worded(one) for one in session.uploads if one.failure]
        self._form.update({}, upload.failure if upload else None)
        if not session.models:
            failures = ["Tick at least one candidate model."]
        stale = bool(upload and upload.analysed and not session.is_up_to_date(upload) and not self._busy)
        self._notices.show((failures, stale, self._remark), partial(self._draw_notices, failures, stale))
        self._update_results()

    def _draw_own_models(self) -> None:
        if self.session.own_models:
            with box("models"):
                for name, own in self.session.own_models.items():
                    self._candidate(name, own.model.name, f"Your own, from {name}")

    def _worded(self, upload: Upload) -> str:
        assert upload.failure is not None
        if is_about_record(upload.failure) or upload.preview.error:
            return f"{upload.name} was not analysed: step 2 shows why."
        text = str(upload.failure)
        return text if upload.name in text else f"{upload.name}: {text}"

    def _draw_notices(self, failures: list[str], stale: bool) -> None:
        notice("error", failures)
        notice("info", filter(None, [self._remark]))
        notice("warning", ["You changed an entry after this result. Analyse again to update it."] * stale)

    async def _analyse(self) -> None:
        if self._busy:
            return
        self._busy, self._remark = True, ""
        uploads = list(self.session.uploads)
        try:
            for number, upload in enumerate(uploads, start=1):
                await self._analyse_one(upload, f" ({number} of {len(uploads)})" * (len(uploads) > 1))
        except Cancelled:
            self._remark = "Cancelled. Your entries are kept."
        finally:
            self._busy = False
            self.page.update()
        current = self.session.current
        if current and current.failure and (current.preview.error or is_about_record(current.failure)):
            if len(uploads) == 1:
                scroll_to(self.page.record.card, ".q-field--error, [role=alert]")
        elif current and not current.failure and not self._remark:
            scroll_to(self._results)

    async def _analyse_one(self, upload: Upload, count: str) -> None:
        upload.failure = None
        await upload.refresh()
        self.page.update()
        if upload not in self.session.uploads or self.session.is_up_to_date(upload):
            return
        try:
            job = partial(work.run_analysis, self.session.request(upload))
            analysed = await self.runner.run(upload.name + count, job)
        except Exception as error:
            upload.failure = error if isinstance(error, EntryError) else RespirokitError(explained(error))
            return
        used = [pulse.oxygen_used for pulse in analysed.result.respirograms]
        # The largest pulse says most about the kinetics.
        upload.analysed, upload.designed, upload.shown_pulse = analysed, None, used.index(max(used))

    def _update_results(self) -> None:
        current = self.session.current
        pulses = [
            (upload, i, pulse)
            for upload in self.session.uploads
            for i, pulse in enumerate(upload.analysed.result.respirograms if upload.analysed else ())
        ]
        shown = next((p for upload, i, p in pulses if upload is current and i == upload.shown_pulse), None)
        listed = pulses if len(pulses) > 1 or shown is None else []

        def draw_list() -> None:
            for upload, i, pulse in listed:
                entry(
                    pulse.title(),
                    _tone(pulse),
                    _in_short(pulse),
                    pulse is shown,
                    partial(self._pick, upload, i),
                )

        def draw_pulse() -> None:
            if shown and current and current.analysed:
                result = current.analysed.result
                for grid in result.together() if result.is_table else ():
                    table(grid, "answers") if isinstance(grid, Grid) else hint(grid)
                _draw_pulse(shown, result.general_warnings())

        self._results.visible, self._how_to_choose.visible = bool(pulses), bool(listed)
        self._list.show((listed, shown), draw_list)
        self._pulse.show(shown, draw_pulse)

    def _pick(self, upload: Upload, index: int) -> None:
        upload.shown_pulse = index
        self.page.select(upload)


def _in_short(pulse: Respirogram) -> str:
    if pulse.selected is None:
        return "none fits"
    return " or ".join([pulse.selected, *pulse.verdict.rivals[:1]]) + " ..." * (len(pulse.verdict.rivals) > 1)


def _tone(pulse: Respirogram) -> str:
    return "error" if not pulse.selected else "warning" if pulse.verdict.rivals else "good"


def _draw_pulse(pulse: Respirogram, notes: tuple[str, ...]) -> None:
    verdict = pulse.verdict
    title = f"{'Likeliest' if verdict.rivals else 'Chosen'} model: {verdict.best}"
    with box("verdict"):
        notice(_tone(pulse), [verdict.reason], title if pulse.selected else "No candidate fits")
    notice("warning", [*notes, *pulse.own_warnings()])
    caption = "Drag a box to zoom. Click a model in the legend to show or hide its fit and residuals."
    Plot(partial(plots.fits, pulse), "fits", caption)
    for block in pulse.answer_blocks():
        table(block, "answers") if isinstance(block, Grid) else hint(reworded(block))
    with ui.tabs().props("no-caps dense align=left active-color=primary") as tabs:
        parameters, models, votes = map(ui.tab, ("Parameters", "Models compared", "Votes"))
    with ui.tab_panels(tabs, value=parameters, animated=False):
        with ui.tab_panel(parameters):
            role = "" if pulse.selected else ", which does not fit"
            table(_parameters(pulse.fit, f"Parameters of {verdict.best}{role}"), "parameters")
            timed = pulse.origin and {"t_dose", "drift"} & set(pulse.fit.names)
            clock = f" The fit counts time from {pulse.origin:.6g} {pulse.time_unit}." if timed else ""
            hint(pulse.fit.describe_noise() + clock)
            for name in verdict.rivals:
                with fold(f"Parameters of {name}, a rival"):
                    table(_parameters(pulse.fits[name]), "parameters")
        with ui.tab_panel(models):
            table(verdict.grid())
            hint(
                "RMSE is the typical miss. BIC weighs the fit against the number of parameters: lower is "
                "better, and a lead of 10 is strong. The weight is the model's share of the evidence."
            )
        with ui.tab_panel(votes):
            rows = [[method, vote.model or "abstains", vote.reason] for method, vote in pulse.votes.items()]
            hint(
                "What the classical methods would choose. Most take the noise to be white, and choose too "
                "rich a model when it is not. The verdict allows for the noise and uses none of these votes."
            )
            table(Grid(["method", "choice", "reason"], rows))


def _parameters(fit: Fit, title: str = "") -> Grid:
    """The report's table. Second lines say what a parameter means, and what is wrong with its interval."""
    described = {name: parameter.description for name, parameter in fit.problem.model.parameters.items()}
    rows = []
    for name, value, error, interval, unit, note in fit.parameter_grid().cells():
        meaning = described.get(name) or _MEANINGS.get(name.rstrip("12"), "")
        rows.append([f"{name}\n{meaning}", value, f"{interval}\n{note}", error, unit])
    return Grid(["parameter", "value", "95% interval", "std. error", "unit"], rows, title)
