"""A file that holds several tables, one below the other."""

from collections.abc import Iterator
from dataclasses import dataclass

from respirokit.data.headings import Heading, parse_heading
from respirokit.data.layout import Layout
from respirokit.data.log import Log, quote
from respirokit.data.splitting import TEXT, is_comment, row_types, split, value_count

_MOST_LISTED = 8


@dataclass(frozen=True)
class Section:
    """Indices of lines: where the table's titles begin, and its header. It ends where the next one begins."""

    start: int
    header: int


def repeats_header(cells: list[str], layout: Layout) -> bool:
    pairs = list(zip(_headings(cells), layout.headings, strict=False))
    return bool(pairs) and all(new.words == old.words and new.unit in ("", old.unit) for new, old in pairs)


def is_other_header(cells: list[str], layout: Layout) -> bool:
    headings = _headings(cells)
    if not headings or repeats_header(cells, layout):
        return False
    known = {heading.words for heading in layout.headings if heading.words}
    matches = sum(heading.words in known for heading in headings)
    # A remark can mention time too, but in more words, or without a second column name.
    timed = any(h.names_time and len(h.words.split()) <= 2 for h in headings)
    if layout.separator == " ":
        return matches >= 2 and len(cells) <= len(layout.headings)
    return matches >= 2 or (timed and (matches == 1 or any(h.kind or h.unit for h in headings)))


def _headings(cells: list[str]) -> list[Heading]:
    types = row_types(cells).replace(" ", "")
    return list(map(parse_heading, cells)) if len(types) >= 2 and set(types) == {TEXT} else []


def sections(lines: list[str], skip: int, layout: Layout) -> Iterator[Section]:
    """Each header that has values under it. `layout` is that of any one of the tables."""
    after_data, header = skip, None
    for index in range(skip, len(lines)):
        line = lines[index]
        if header is None and line[:1].isdigit():
            after_data = index + 1
        elif line.strip() and (index == layout.header_index or not is_comment(line)):
            cells = split(line, layout.separator)
            if (
                index == layout.header_index
                or repeats_header(cells, layout)
                or is_other_header(cells, layout)
            ):
                header = index
            elif value_count(row_types(cells)) >= 2:
                if header is not None:
                    yield Section(after_data, header)
                after_data, header = index + 1, None


def offer(lines: list[str], skip: int, layout: Layout, log: Log) -> str:
    """Such as "2 tables: 1 on line 1 ('t,DO'); 2 on line 40 ('t,OUR')"."""
    found = list(sections(lines, skip, layout))
    listed = [
        f"{number} on {log.row_word} {section.header + 1} ({quote(lines[section.header])})"
        for number, section in enumerate(found[:_MOST_LISTED], 1)
    ]
    return f"{len(found)} table{'s' * (len(found) != 1)}: {'; '.join(listed)}" + "; ..." * (
        len(found) > _MOST_LISTED
    )
