"""From a run's facts and plots to its page."""

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from flows.report import check_plots, facts, hull_plots, model_plots, relaxing, text
from flows.report.cells import top_cells
from flows.report.systems import best_systems
from flows.report.table import top_columns
from flows.stages.rank.summary import lines_of_kind, outcome, overrates_stability, summary_lines
from matformer.generation.candidates import GENERATED_COLUMN
from matformer.trained.suitability import unsuited_to_orderings
from storage.disk.engine import connect
from storage.disk.runs import Run
from storage.disk.workspace import Workspace


def render(workspace: Workspace, run: Run) -> str:
    with connect(None) as connection:  # spills elsewhere, so the workspace may be read-only
        facts.open_run(connection, workspace, run)
        top = facts.top_rows(connection)
        models = facts.model_facts(connection, workspace, run)
        columns = top_columns(run, models, top, facts.other_estimates(connection, run))
        systems = best_systems(connection, workspace, run, top)
        rejections = facts.rejections(connection)
        trade = facts.trade_off(connection, run)
        drawn = top_cells(connection, workspace, run, top)
        changes = relaxing.changes_of(connection, run) if run.relaxation else None
        checked = check_plots.drawn_checks(connection, top)
        fronts = check_plots.pareto_plots(connection, run)
    script = _asset("sort.js") + _asset("cells.js")
    return _template().render(
        run=run,
        top=top,
        models=models,
        columns=columns,
        systems=systems,
        rejections=rejections,
        trade=trade,
        drawn=drawn,
        changes=changes,
        checked=checked,
        fronts=fronts,
        cautions=_cautions(run, models),
        overrates_stability=overrates_stability(run),
        summary=summary_lines(run),
        of_the_known=lines_of_kind(run, "known"),
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _cautions(run: Run, models: Sequence[facts.ModelFacts]) -> list[str]:
    cards = [model.card for model in models if model.card]
    return [
        *([] if run.n_ranked else [outcome(run)]),
        *lines_of_kind(run, "caution"),
        *filter(None, [unsuited_to_orderings(cards)] if run.library.disorder else []),
        *(c.calibration.caution(c.name) for c in cards if not c.calibration.is_reliable),
        *(
            f"{card.name} learned from relaxed cells, and these candidates are generated and "
            "unrelaxed. Its errors are likely to be larger than its intervals say."
            for card in cards
            if GENERATED_COLUMN in run.library.columns and not card.graph.estimated_volume
        ),
    ]


def _asset(name: str) -> Markup:
    return Markup((files(__package__) / name).read_text(encoding="utf-8"))


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"grouped": "{:,}".format, "percent": text.percent}
    environment.globals |= {
        "text": text,
        "hull_plots": hull_plots,
        "model_plots": model_plots,
        "relaxing": relaxing,
    }
    return environment.get_template("page.html")
