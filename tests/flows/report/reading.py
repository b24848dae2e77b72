"""Reading a report without a browser, and its tables within one."""

import base64
import gzip
import html
import json
import re

MARKUP = "</script><img src=x onerror=alert(1)>\"'&amp;{{7*7}}"


def data_of(page):
    """What the page embeds, with `columns` by name."""
    packed = re.search(r'id="data">([^<]*)<', page)[1]
    data = json.loads(gzip.decompress(base64.b64decode(packed)))
    return data | {"columns": {column["name"]: column for column in data["columns"]}}


def values_of(page, name):
    cells = data_of(page)["columns"][name]["cells"]
    return [text if key is None else key for text, key, *_ in cells]


def words_of(page, start="<main>", end="</main>"):
    """The text from one piece of markup to another."""
    part = page[page.index(start) : page.index(end, page.index(start))]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", part)).split())


def table_of(page, selector):
    """In a browser: each cell's lines, by its column's name or heading."""
    header, *body = page.locator(f"{selector} tr").evaluate_all(
        """rows => rows.map((row, n) => [...row.cells].map(
            cell => (!n && cell.dataset.name || cell.innerText).trim().split('\\n')
        ))"""
    )
    return {name[0]: [row[n] for row in body] for n, name in enumerate(header)}


def numbers_in(*texts):
    plain = " ".join(texts).replace("−", "-").replace(",", "")
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", plain)]
