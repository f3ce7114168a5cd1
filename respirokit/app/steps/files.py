"""Step 1: dropping files, and choosing which one the other steps show."""

from functools import partial

from nicegui import ui
from nicegui.elements.upload import Upload as DropZone
from nicegui.events import GenericEventArguments, UploadEventArguments

from respirokit.app import work
from respirokit.app.jobs import Job
from respirokit.app.session import MAX_FILES, MAX_UPLOAD_BYTES, SIZE_LIMIT, Upload, too_large
from respirokit.app.steps import Part, Step, scroll_to
from respirokit.app.widgets import box, button, cross, entry, hint, notice
from respirokit.app.wording import explained

_ZONE = f"""
<div class="zone">
  <q-icon name="upload_file" />
  <div class="lines">
    <div class="title">{{{{ props.isUploading ? "Loading…" : "Drop one or more files here" }}}}</div>
    <div class="hint">Dissolved oxygen (DO), uptake rate (OUR), oxygen used or gas against time, as CSV,
      text or Excel.
      Up to {SIZE_LIMIT} each, and {MAX_FILES} files.</div>
  </div>
  <q-btn unelevated no-caps color="primary" label="Choose files" @click="props.pickFiles" />
</div>
<div class="hidden"><q-uploader-add-trigger /></div>
"""
# The browser would leave the page to show a file that is dropped beside the zone.
_DROP_ANYWHERE = """
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {{
  event.preventDefault();
  if (event.dataTransfer.files.length) getElement({id}).$refs.qRef.addFiles(event.dataTransfer.files);
}});
"""
# Sent after "added", which clears the messages.
_OVERSIZED = """(rejected) => setTimeout(() => emit(
  rejected.filter((one) => one.failedPropValidation == "max-file-size").map((one) => one.file.name)
))"""


class FileStep(Step):
    about_one_file = False

    def build(self) -> None:
        self._messages: list[tuple[str, str]] = []
        zone = DropZone(multiple=True, auto_upload=True, max_file_size=MAX_UPLOAD_BYTES)
        zone.on_upload(self._received).props("flat").add_slot("header", _ZONE)
        zone.on("added", self._forget_messages, [])
        # An empty queue takes the same file again.
        zone.on("finish", js_handler=f"() => getElement({zone.id}).$refs.qRef.reset()")
        zone.on("rejected", self._rejected, js_handler=_OVERSIZED)
        zone.on("failed", self._failed, js_handler="(info) => emit(info.files.map((file) => file.name))")
        ui.run_javascript(_DROP_ANYWHERE.format(id=zone.id))
        self._notices, self._list = Part(), Part("entries")
        self._how_to_choose = hint("Click a file to see it in the steps below.")
        with box("line") as self._example_offer:
            ui.label("No file at hand?")
            button("Try the example", self._example, "science")

    def update(self) -> None:
        self._notices.show(list(self._messages), self._draw_messages)
        rows = [(upload, *self._status(upload)) for upload in self.session.uploads]
        self._list.show((rows, self.session.current), partial(self._draw_list, rows))
        self._example_offer.visible, self._how_to_choose.visible = not rows, len(rows) > 1

    def _draw_messages(self) -> None:
        for tone, text in self._messages:
            notice(tone, [text])

    def _status(self, upload: Upload) -> tuple[str, str]:
        if upload.problem:
            if upload.needs_input:
                return "warning", "needs your input"
            return "error", "cannot be analysed" if upload.preview.record else "cannot be read"
        if upload.analysed is None:
            return "info", "ready" if upload.preview.record else "reading…"
        return ("good", "analysed") if self.session.is_up_to_date(upload) else ("info", "changed")

    def _draw_list(self, rows: list[tuple[Upload, str, str]]) -> None:
        for upload, tone, status in rows:
            with entry(
                upload.name, tone, status, upload is self.session.current, partial(self.page.select, upload)
            ):
                cross(f"Remove {upload.name}", partial(self._remove, upload))

    def _say(self, tone: str, text: str) -> None:
        self._messages.append((tone, text))
        self.page.update()

    def _forget_messages(self) -> None:
        self._messages.clear()
        self.update()

    def _rejected(self, event: GenericEventArguments) -> None:
        for name in event.args:
            self._say("error", too_large(str(name)))

    def _failed(self, event: GenericEventArguments) -> None:
        for name in event.args:
            self._say("error", f"{name}: could not be loaded. If it is a folder, drop the files in it.")

    async def _received(self, event: UploadEventArguments) -> None:
        name, content = event.file.name, await event.file.read()
        try:
            if name.lower().endswith(".toml"):
                await self._add_model(name, content)
                return
            if await self.session.add_vessel_sheet(name, content):
                self._say(
                    "info", f"{name} says what is in each vessel. It holds for every file of several vessels."
                )
                self.page.update()
                return
            upload = self.session.add(name, content)
            self.update()
            await upload.refresh()
        except Exception as error:
            self._say("error", explained(error))
            return
        if upload in self.session.uploads:
            self._show(upload)

    def _show(self, upload: Upload) -> None:
        self.page.select(upload)
        if len(self.session.uploads) == 1 and not self._messages:
            scroll_to(self.page.record.card)

    async def _add_model(self, name: str, content: bytes) -> None:
        source = self.session.keep(name, content)
        self.session.own_models[source.name] = await Job(partial(work.read_model, source)).result()
        self.session.models.add(source.name)
        self._say("good", f"{source.name} is now one of the candidate models in step 3.")

    async def _example(self) -> None:
        self._messages.clear()
        self._show(await self.session.add_example())

    def _remove(self, upload: Upload) -> None:
        self.session.remove(upload)
        self.page.update()
