"""Reading the tables of a report, and the shading of a slice."""

import html.parser


def rows_of(page):
    rows = []

    class Reader(html.parser.HTMLParser):
        cell = None

        def handle_starttag(self, tag, attrs):
            if tag == "tr":
                rows.append([])
            if tag in ("td", "th"):
                self.cell = ""

        def handle_data(self, data):
            self.cell = None if self.cell is None else self.cell + data

        def handle_endtag(self, tag):
            if tag in ("td", "th"):
                rows[-1].append(self.cell)

    Reader().feed(page)
    return rows


def shaded(ax, values):
    shades = (c for c in ax.collections if c.get_label() == "predicted to fail")
    paths = [path for shade in shades for path in shade.get_paths()]
    return [any(path.contains_point((value, 0.5)) for path in paths) for value in values]
