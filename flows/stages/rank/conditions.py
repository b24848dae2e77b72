"""The user's SQL, while some of the columns that it names are still to come."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from storage.disk.engine import Connection


def condition_without(connection: Connection, where: str, awaited: Collection[str]) -> str | None:
    """The terms of a conjunction that name none of the `awaited` columns."""
    tree = _parsed(connection, f"SELECT ({where}\n)")
    [whole] = (selected := tree["statements"][0]["node"]["select_list"])
    terms = whole["children"] if whole["type"] == "CONJUNCTION_AND" else [whole]
    ready = [term for term in terms if not set(_columns_in(term)) & set(awaited)]
    if len(ready) == len(terms):
        return where
    texts = []
    for selected[0] in ready:
        [(text,)] = connection.execute(
            "SELECT json_deserialize_sql(?)", [json.dumps(tree)]
        ).fetchall()
        texts.append(text.removeprefix("SELECT "))
    return " AND ".join(texts) or None


def columns_named(connection: Connection, where: str | None, order_by: str | None) -> set[str]:
    query = f"SELECT ({where or 'true'}\n) ORDER BY {order_by or 'NULL'}\n"
    return set(_columns_in(_parsed(connection, query)))


def _parsed(connection: Connection, query: str) -> Any:
    return json.loads(connection.execute("SELECT json_serialize_sql(?)", [query]).fetchall()[0][0])


def _columns_in(node: Any) -> Iterator[str]:
    if isinstance(node, dict):
        yield from (name.lower() for name in node.get("column_names", ()))
    for child in node.values() if isinstance(node, dict) else node:
        if isinstance(child, dict | list):
            yield from _columns_in(child)
