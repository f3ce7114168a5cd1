"""Step 2: the columns and units that were understood, the plot, the window and the doses."""

import asyncio
from functools import partial

from nicegui import ui
from nicegui.events import GenericEventArguments

from respirokit.app import fields, plots
from respirokit.app.fields import EntryError, Field
from respirokit.app.session import Pulse, Upload
from respirokit.app.steps import Part, Step
from respirokit.app.widgets import Form, Plot, box, button, cross, fold, heading, hint, notice, table
from respirokit.app.wording import named_in, reworded
from respirokit.errors import InputError

_DOSING = {
    "pulse",
    "dose",
    *(f.key for f in (*fields.WINDOW, *fields.TEST, *fields.SLUDGE, *fields.RESPIROMETER)),
}
_CAPTION = "Drag an orange line to move a dose, or a dashed one to trim the record. Drag a box to zoom."


def is_about_record(error: Exception) -> bool:
    """Whether an error of the analysis has its cause in this step."""
    keys = _DOSING | {field.key for field in fields.READING}
    return isinstance(error, EntryError) or not keys.isdisjoint(named_in(str(error)))


class RecordStep(Step):
    def waits_for(self) -> str:
        return "" if self.session.current else "Your record appears here, with its columns and units."

    def build(self) -> None:
        self._whole = Part()

    def update(self) -> None:
        assert self.session.current is not None
        self._whole.show(self.session.current, partial(self._draw, self.session.current))
        self._editor.update()

    def _draw(self, upload: Upload) -> None:
        self._editor = _Editor(self, upload)


class _Editor:
    """The step's content for one file."""

    def __init__(self, step: RecordStep, upload: Upload) -> None:
        self.page, self.session, self.upload = step.page, step.session, upload
        self.form, self._plotted = Form(upload.entries, self._entered), object()
        self._reading_notices = Part()
        with box("grid columns") as self._columns:
            self.form.add(fields.COLUMNS)
        with fold("First rows, and more about the file's format") as self._format:
            self._first_rows = Part()
            with box("grid"):
                self.form.add([*fields.FILE_FORMAT, *fields.VESSELS], self._format)
        self._plot_part = Part()
        with box() as self._dosing:
            with box("grid pairs"):
                self.form.add(fields.TEST)
            self._recognised = hint()
            self._dose_notices = Part()
            with box("halves"):
                with box():
                    heading("Doses")
                    self._rows = Part()
                    with box("line"):
                        button("Add a dose", self._add_pulse, "add")
                        self._again = button("Find them again", self._find_again, "restart_alt", "flat")
                    self._timing = hint()
                with box():
                    heading("Sludge and window")
                    with box("grid pairs"):
                        self.form.add([*fields.SLUDGE, *fields.WINDOW])
                    hint("The amounts give the yield and K_S. With the biomass, you also get mu_max.")
            with fold("More about the experiment") as more, box("grid"):
                self.form.add([*fields.RESPIROMETER, fields.YIELD], more)
        with box("line") as self._for_all:
            hint("Use for all files:")
            button("these columns and units", self._share_reading, "copy_all", "flat dense")
            button("these amounts and this sludge", self._share_sludge, "copy_all", "flat dense")

    def _error(self) -> Exception | None:
        upload = self.upload
        if upload.problem and (upload.problem is not upload.failure or is_about_record(upload.problem)):
            return upload.problem
        try:
            fields.parsed(
                [*fields.SLUDGE, *fields.RESPIROMETER, fields.YIELD, *upload.dose_fields()], upload.entries
            )
        except InputError as error:
            return error
        return None

    def update(self) -> None:
        upload, preview, error = self.upload, self.upload.preview, self._error()
        for field in (*fields.COLUMNS, *fields.TEST):
            found = preview.found.get(field.key) or "choose…" * (field.key in named_in(str(error)))
            words = field.choices or {}
            self.form.offer(field.key, words or preview.columns, words.get(found, found))
        texts = [] if error is None or isinstance(error, EntryError) else [str(error)]
        at_doses = bool(preview.record and _DOSING.intersection(named_in(str(error))))
        above, below = ([], texts) if at_doses else (texts, [])
        self._reading_notices.show((above, preview.warnings, upload.note), partial(self._draw_notices, above))
        self._dose_notices.show(below, partial(notice, "error", below))
        self._first_rows.show(preview, self._draw_first_rows)
        self._columns.visible = bool(preview.columns)
        self._dosing.visible = preview.record is not None
        self._for_all.visible = len(self.session.uploads) > 1 and preview.record is not None
        self._rows.show(list(upload.pulses), self._draw_rows)
        self._recognised.text = reworded(preview.recognised)
        self._again.visible = upload.own_times
        self._timing.text = (
            "Your times are taken as exact."
            if upload.own_times
            else "Found automatically."
            if upload.pulses
            else "This test needs none." * (not preview.takes_doses)
        )
        for form in (self.form, self._dose_form):
            form.update(upload.units(), error)
        self._plot_part.show(preview.record is not None, self._draw_plot)
        if preview.record and (drawn := (preview, list(upload.pulse_times()))) != self._plotted:
            self._plotted = drawn
            self._plot.update()

    def _draw_notices(self, errors: list[str]) -> None:
        notice("info", filter(None, [self.upload.note]))
        if self.upload.needs_input:
            notice("question", errors, "Your input is needed")
        else:
            notice("error", errors)
        notice("warning", self.upload.preview.warnings)

    def _draw_first_rows(self) -> None:
        preview = self.upload.preview
        if preview.first_rows:
            table(preview.first_rows)
        if preview.record:
            hint(reworded(" ".join([f"{preview.record.time.size} rows.", *preview.record.notes])))

    def _draw_plot(self) -> None:
        if self.upload.preview.record:
            self._plot = Plot(self._figure, "record", _CAPTION, self._dragged)
            self._plot.view.on("plotly_click", self._clicked, js_handler="(event) => emit(event.points[0].x)")

    def _figure(self, span: plots.Span) -> plots.Figure:
        return plots.record(self.upload, span)

    def _draw_rows(self) -> None:
        self._dose_form = Form(self.upload.entries, self._dose_entered)
        for number, pulse in enumerate(self.upload.pulses, start=1):
            with box("dose"):
                ui.label(str(number)).classes("count")
                self._dose_form.add([pulse.time, pulse.amount])
                cross(f"Remove dose {number}", partial(self._remove_pulse, pulse))

    def _changed(self) -> None:
        self.upload.failure = None
        self.page.update()

    async def _entered(self, field: Field | None = None) -> None:
        await self.upload.refresh()
        self._changed()

    async def _dose_entered(self, field: Field) -> None:
        self.upload.own_times |= any(field == pulse.time for pulse in self.upload.pulses)
        self._changed()

    async def _dragged(self, shape: int, ends: list[float]) -> None:
        upload, record = self.upload, self.upload.preview.record
        assert record is not None
        before = self._plot.view.figure["layout"]["shapes"][shape]["x0"]
        # A line that is held by one end tilts.
        time = max(ends, key=lambda end: abs(end - before))
        if shape < len(fields.WINDOW):
            inside = record.time[0] < time < record.time[-1]
            upload.entries[fields.WINDOW[shape].key] = upload.preview.rounded(time) if inside else ""
        else:
            upload.move_pulse(list(upload.pulse_times())[shape - len(fields.WINDOW)][1], time)
        self._plotted = object()
        await self._entered()

    def _clicked(self, event: GenericEventArguments) -> None:
        untimed = [pulse for pulse in self.upload.pulses if not self.upload.entries.get(pulse.time.key)]
        if untimed:
            self.upload.move_pulse(untimed[0], float(event.args))
            self._changed()

    def _add_pulse(self) -> None:
        self.upload.pulses.append(Pulse())
        self._changed()

    def _remove_pulse(self, pulse: Pulse) -> None:
        self.upload.remove_pulse(pulse)
        self._changed()

    def _find_again(self) -> None:
        self.upload.find_pulses()
        self._changed()

    def _share(self, shared: tuple[Field, ...]) -> list[Upload]:
        others = [upload for upload in self.session.uploads if upload is not self.upload]
        for other in others:
            other.entries.update({field.key: self.upload.entries.get(field.key, "") for field in shared})
            other.failure = None
        return others

    async def _share_reading(self) -> None:
        await asyncio.gather(*(other.refresh() for other in self._share(fields.READING)))
        self.page.update()
        ui.notify("The other files are now read in the same way.")

    async def _share_sludge(self) -> None:
        amounts = [self.upload.entries.get(pulse.amount.key, "") for pulse in self.upload.pulses]
        unlike = []
        for other in self._share(fields.SLUDGE):
            if len(other.pulses) == len(amounts):
                other.entries.update(zip((pulse.amount.key for pulse in other.pulses), amounts, strict=True))
            else:
                unlike.append(other.name)
        await asyncio.gather(*(other.refresh() for other in self.session.uploads))
        self.page.update()
        left = f" Enter the amounts of {', '.join(unlike)} yourself: the number of doses differs."
        ui.notify("Copied." + left * bool(unlike), multi_line=bool(unlike))
