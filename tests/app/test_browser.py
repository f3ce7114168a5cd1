"""The page in headless Chromium, used as a lab user would."""

import math
import re
import shlex
import shutil
from pathlib import Path

import pytest

from respirokit.datasets.simulated import DEMO_FILE
from respirokit.results import show, show_interval

# Only a failure waits this long. A first run has to compile the integrator.
PATIENCE = 180_000
LAPTOP, TABLET = {"width": 1366, "height": 768}, {"width": 768, "height": 1024}
HTML_NAME, HTML_COLUMN = "<img src=x onerror=alert(1)>.csv", "<a href=//x.invalid onclick=alert(2)>OUR</a>"
# A click from the page itself cannot come too late on a fast computer.
CANCEL_AT_ONCE = """step => new MutationObserver((_, observer) => {
  const button = step.querySelector(".progress:not(.hidden) button");
  if (button) { observer.disconnect(); button.click(); }
}).observe(step, {subtree: true, attributes: true})"""


class Tab:
    def __init__(self, context, url):
        self.page = context.new_page()
        self.page.goto(url)
        self.button("Try the example").wait_for()

    def step(self, number):
        return self.page.locator("section.step").nth(number - 1)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def frame(self, label):
        """A field with its label, its unit and its error."""
        return self.page.locator(".q-field").filter(has=self.field(label))

    def choose(self, label, option):
        self.frame(label).click()
        self.page.get_by_role("option", name=option, exact=True).click()

    def drop(self, name, content):
        with self.page.expect_file_chooser() as chooser:
            self.button("Choose files").click()
        chooser.value.set_files({"name": name, "mimeType": "text/csv", "buffer": content})

    def drop_beside_the_zone(self, name, text):
        script = """([name, text]) => {
          const dataTransfer = new DataTransfer();
          dataTransfer.items.add(new File([text], name));
          document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
        }"""
        self.page.evaluate(script, [name, text])

    def download(self, name):
        with self.page.expect_download() as download:
            self.button(name).click()
        return Path(download.value.path()).read_bytes()

    def plot(self, name):
        plot = self.page.locator(f".plot.{name}")
        plot.locator(".scatterlayer .trace").first.wait_for(state="attached")
        return plot

    def point(self, name, time):
        """Where `time` is on the screen, at half the height of a plot that has come to rest in view."""
        plot = self.plot(name)
        self.page.wait_for_timeout(400)
        plot.evaluate("plot => plot.scrollIntoView({block: 'center', behavior: 'instant'})")
        offset = plot.evaluate("(p, t) => p._fullLayout.xaxis.d2p(t) + p._fullLayout.xaxis._offset", time)
        box = plot.bounding_box()
        return box["x"] + offset, box["y"] + 0.4 * box["height"]

    def drag(self, name, start, end):
        (left, height), (right, _) = self.point(name, start), self.point(name, end)
        self.page.mouse.move(left, height)
        self.page.mouse.down()
        self.page.mouse.move(right, height, steps=3)
        self.page.mouse.up()

    def fits_its_window(self):
        return self.page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.fixture(scope="module")
def expect(browser):
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE)
    return expect


@pytest.fixture
def open_tab(browser, server):
    """Whatever the test does, the page must stay on its own origin, and run no stray script."""
    context = browser.new_context(viewport=LAPTOP)
    context.set_default_timeout(PATIENCE)
    addresses, complaints = [], []
    context.on("request", lambda request: addresses.append(request.url))
    context.on("page", lambda page: page.on("websocket", lambda socket: addresses.append(socket.url)))
    # A request that the content security policy stops shows up here.
    context.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    context.on("weberror", lambda error: complaints.append(str(error.error)))
    context.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
    yield lambda: Tab(context, server.url)
    context.close()
    own = re.compile(rf"(blob:)?(http|ws)://127\.0\.0\.1:{server.port}/|data:")
    assert any(address.startswith("ws:") for address in addresses)
    assert [address for address in addresses if not own.match(address)] == []
    # NiceGUI may ask Plotly to resize a plot that has just left the page.
    assert [text for text in complaints if "Resize must be passed a displayed plot" not in text] == []


def test_a_measured_file_gives_the_numbers_of_the_command_line(data_folder, open_tab, expect, cli):
    file = data_folder / "cierkens-acetate" / "respirometer_data.txt"
    tab = open_tab()
    tab.drop(file.name, file.read_bytes())
    expect(tab.step(2).get_by_role("alert")).to_contain_text(re.compile("could be.*DO.*OURex.*Signal column"))
    tab.choose("Signal column", "DO (mg/l)")
    expect(tab.frame("The signal is")).to_contain_text("dissolved oxygen")
    expect(tab.frame("Time unit")).to_contain_text("minutes")
    tab.field("Amount").fill("58,48")
    tab.field("Active biomass").fill("675")
    tab.button("Analyse").click()
    expect(tab.step(3).locator(".verdict")).to_contain_text("model: single-monod")
    shown = [row.split("\t") for row in tab.step(3).locator(".parameters tbody tr").all_inner_texts()]
    tab.page.get_by_role("tab", name="Votes").click()
    expect(tab.step(3).get_by_role("tabpanel")).to_contain_text("portmanteau")
    votes = dict(
        row.split("\t")[:2]
        for row in tab.step(3).get_by_role("tabpanel").locator("tbody tr").all_inner_texts()
    )

    tab.field("Most doses").fill("3")
    tab.field("Stock solution").fill("20000")
    tab.button("Design the experiment").click()
    expect(tab.step(4).get_by_role("alert")).to_contain_text("“Reactor volume”")
    tab.field("Reactor volume").fill("2")
    tab.button("Design the experiment").click()
    tab.plot("prediction")
    report, table, protocol, commands = map(tab.download, ("Report", "Table", "Protocol", "Commands"))

    shutil.copy(file, file.name)
    lines = [shlex.split(line) for line in commands.decode().splitlines() if not line.startswith("#")]
    analysis, design = (cli(*words[1:], "--json").json for words in lines)
    assert report == Path("respirometer_data-results/report.html").read_bytes()
    assert table == Path("respirometer_data-results/table.csv").read_bytes()
    (pulse,) = analysis["respirograms"]
    assert (pulse["dose"], pulse["biomass"]) == (58.48, 675)
    parameters = pulse["fits"]["single-monod"]["parameters"]
    assert [(row[0].split()[0], row[1], row[2].strip().splitlines()[0]) for row in shown] == [
        (name, show(p["value"]), show_interval(*(math.nan if end is None else end for end in p["interval"])))
        for name, p in parameters.items()
    ]
    # From an independent least-squares fit.
    assert parameters["OUR_max"]["value"] == pytest.approx(0.517, rel=0.02)
    assert votes | {"verdict": "single-monod"} == {k: v or "abstains" for k, v in pulse["methods"].items()}
    assert 1 < len(design["doses"]) <= 3
    assert tab.step(4).locator(".protocol li").all_inner_texts() == design["protocol"]
    assert all(step in protocol.decode() for step in design["protocol"])
    assert "mL of stock" in design["protocol"][1]
    expect(tab.step(4).locator(".verdict")).to_contain_text(f"{show(design['gain']['Ds'], 3)} times")
    assert tab.fits_its_window()
    tab.page.set_viewport_size(TABLET)
    tab.page.wait_for_function("document.documentElement.scrollWidth <= innerWidth")


def test_ambiguous_broken_oversized_and_html_files(open_tab, expect, tmp_path):
    tab, rows = open_tab(), DEMO_FILE.read_text().splitlines()[2:]
    alert = tab.step(2).get_by_role("alert")
    tab.drop_beside_the_zone("broken.xlsx", "PK\x03\x04" + "\0" * 200)
    expect(alert).to_contain_text(re.compile(r"broken\.xlsx: "))
    expect(tab.step(1)).to_contain_text("cannot be read")

    with (tmp_path / "month.csv").open("wb") as file:
        file.truncate(50_000_001)
    tab.page.locator("input[type=file]").set_input_files(tmp_path / "month.csv")
    expect(tab.step(1).get_by_role("alert")).to_contain_text("month.csv: larger than the limit of 50 MB")

    # Neither the signal nor the unit of time can be told.
    text = "\n".join([f"time,{HTML_COLUMN},OUR 2", *(f"{row},{i}" for i, row in enumerate(rows)), ""])
    tab.drop(HTML_NAME, text.encode())
    expect(alert).to_contain_text(f"{HTML_NAME}: the signal could be column 2 '{HTML_COLUMN}'")
    expect(tab.frame("Signal column")).to_have_class(re.compile("q-field--error"))
    tab.step(2).get_by_text("First rows").click()
    expect(tab.step(2).locator("th").nth(1)).to_have_text(HTML_COLUMN)
    tab.choose("Signal column", HTML_COLUMN)
    expect(alert).to_contain_text("“Time unit”")
    tab.choose("Time unit", "minutes")
    expect(tab.plot("record").locator(".ytitle")).to_contain_text(HTML_COLUMN[:20])

    tab.field("Amount").fill("50")
    tab.field("Active biomass").fill("a lot")
    tab.button("Analyse 2 files").click()
    expect(tab.step(3).get_by_role("alert")).to_contain_text("step 2 shows why")
    expect(tab.frame("Active biomass")).to_contain_text("Enter a number")
    expect(tab.field("Amount")).to_have_value("50")
    tab.field("Active biomass").fill("900")
    for name in ("Double Monod", "Modified ASM1"):
        tab.page.get_by_role("checkbox", name=name).click()
    tab.button("Analyse 2 files").click()
    expect(tab.step(3).locator(".verdict")).to_contain_text("Chosen model: single-monod")
    tab.step(1).locator(".pick", has_text="broken.xlsx").click()
    tab.step(3).locator(".pick", has_text=HTML_NAME).click()
    expect(tab.step(4)).to_contain_text(HTML_NAME)
    words = shlex.split(tab.step(5).locator(".commands .lines").inner_text())
    assert words[2] == HTML_NAME
    assert words[words.index("--models") + 1] == "first-order,single-monod"
    report = tab.download("Report").decode()
    assert "&lt;img src=x" in report
    assert "<img src=x" not in report
    assert tab.page.locator("#app img, #app a").count() == 0


def test_the_plots_cancelling_a_reload_and_a_second_tab(open_tab, expect):
    tab = open_tab()
    tab.button("Try the example").click()
    expect(tab.field("Added at")).to_have_value("5")

    tab.drag("record", 5, 8)
    expect(tab.field("Added at")).to_have_value(re.compile(r"^(7\.[89]|8$|8\.[01])"))
    tab.drag("record", 45.9, 40)
    expect(tab.field("Window end")).to_have_value(re.compile(r"^(39\.[89]|40$|40\.[01])"))
    tab.button("Add a dose").click()
    expect(tab.field("Added at")).to_have_count(2)
    tab.page.mouse.move(*tab.point("record", 29))
    tab.page.mouse.click(*tab.point("record", 30), delay=100)
    expect(tab.field("Added at").last).to_have_value(re.compile(r"^(29\.9|30$|30\.1)"))
    tab.button("Find them again").click()
    expect(tab.field("Added at")).to_have_count(1)
    expect(tab.field("Added at")).to_have_value("5")

    for name in ("Double Monod", "Modified ASM1"):
        tab.page.get_by_role("checkbox", name=name).click()
    tab.step(3).evaluate(CANCEL_AT_ONCE)
    tab.button("Analyse").click()
    expect(tab.step(3)).to_contain_text("Cancelled. Your entries are kept.")
    assert tab.step(3).locator(".verdict").count() == 0
    tab.button("Analyse").click()
    fits = tab.plot("fits")
    tab.page.wait_for_timeout(600)
    tab.drag("fits", 20, 30)
    expect(tab.step(3).get_by_role("button", name="Zoom out")).to_be_enabled()
    assert fits.evaluate("plot => plot._fullLayout.xaxis.range") == pytest.approx([20, 30], abs=0.3)
    tab.step(3).get_by_role("button", name="Zoom out").click()
    tab.page.wait_for_function("plot => plot._fullLayout.xaxis.range[0] < 1", arg=fits.element_handle())
    assert fits.evaluate("plot => plot.data[0].x.at(-1)") < 40.3

    other = open_tab()
    expect(other.step(2)).to_contain_text("Your record appears here")
    other.button("Try the example").click()
    other.field("Active biomass").fill("123")
    other.button("Remove simulated-acetate.csv").click()
    other.button("Try the example").wait_for()
    other.page.close()

    tab.page.reload()
    expect(tab.step(3).locator(".verdict")).to_contain_text("single-monod")
    expect(tab.field("Active biomass")).to_have_value("900")
    tab.field("Active biomass").fill("950")
    expect(tab.step(3)).to_contain_text("You changed an entry after this result")
