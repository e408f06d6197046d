"""A report, read as a browser would read it."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self._builder = ElementTree.TreeBuilder()
        self.feed(html)
        self.root = self._builder.close()

    def handle_starttag(self, tag, attrs):
        self._builder.start(tag, dict(attrs))
        if tag in ("img", "meta"):
            self._builder.end(tag)

    def handle_endtag(self, tag):
        assert self._builder.end(tag).tag == tag

    def handle_data(self, data):
        self._builder.data(data)

    def texts(self, path):
        return ["".join(element.itertext()) for element in self.root.iterfind(f".//{path}")]

    def text(self, id):
        [text] = self.texts(f"*[@id='{id}']")
        return text

    @property
    def answers(self):
        return dict(zip(self.texts("dt"), self.texts("dd"), strict=True))

    def table(self, title):
        """Give the rows under a heading, with those that are folded away."""
        rows, heading = [], None
        for element in self.root.find(".//*[@id='tables']"):
            heading = element.text if element.tag == "h3" else heading
            if heading == title:
                found = element.iterfind(".//tbody/tr")
                rows += [["".join(cell.itertext()) for cell in row] for row in found]
        return rows

    @property
    def plots(self):
        """Give each plot's SVG, which must be well formed for a browser to show it."""
        return {
            image.get("alt").removeprefix("Plot: "): ElementTree.fromstring(
                base64.b64decode(image.get("src").removeprefix("data:image/svg+xml;base64,"))
            )
            for image in self.root.iter("img")
        }

    def run_the_call(self, **names):
        exec(self.text("call"), names)
        return names["idata"]
