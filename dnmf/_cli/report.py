"""A model as one HTML page that needs no other file and runs no script."""

import base64
import io
from html import escape
from typing import Any

from dnmf import plot
from dnmf._fit.result import Result, component_shares, heaviest_columns

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a202c; max-width: 72rem; margin: 2rem auto;
  padding: 0 1rem }
h1 { margin-bottom: .5rem; overflow-wrap: anywhere } h2 { margin: 2rem 0 .3rem }
p { color: #4a5568 }
dl { display: flex; flex-wrap: wrap; gap: .5rem 2.5rem } dd { margin: 0; font-size: 1.25rem }
dt { color: #4a5568; font-size: .85rem } img { max-width: 100% }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(13rem, 1fr)); gap: .8rem }
section { border: 1px solid #cbd5e0; border-radius: 6px; padding: .6rem .8rem; break-inside: avoid }
h3 { display: flex; justify-content: space-between; margin: 0 0 .4rem; font-size: 1rem }
h3 span { color: #2b6cb0 } ol { list-style: none; margin: 0; padding: 0 }
li { margin: 2px 0; padding: 0 .3rem; overflow-wrap: anywhere;
  background: linear-gradient(to right, #bee3f8 var(--weight), transparent 0) }
"""


def _picture(figure: Any, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=160)
    data, width = base64.b64encode(png.getvalue()).decode(), round(100 * figure.get_figwidth())
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{data}">'


def _facts(result: Result) -> str:
    settings = result.settings
    facts = {
        "Matrix": f"{result.W.shape[0]:,} × {result.H.shape[1]:,}",
        "Components": len(result.H),
        "Relative error": f"{result.relative_error:.4g}",
        "Passes": result.n_iter,
        "Converged": f"{'yes' if result.converged else 'no'} ({result.stop_reason})",
        "Solver": settings["solver"],
        "Loss": settings["loss"],
        "Start": settings["init"],
    }
    return "".join(f"<div><dt>{k}</dt><dd>{escape(str(v))}</dd></div>" for k, v in facts.items())


def _cards(result: Result, count: int) -> str:
    shares, cards = component_shares(result), []
    columns, labels = heaviest_columns(result, count), result.top_features(count)
    for k in (-shares).argsort(kind="stable"):
        weights = result.H[k, columns[k]]
        items = "".join(
            f'<li style="--weight:{weight / weights[0]:.0%}" title="{weight:.4g}">'
            f"{escape(label) if isinstance(label, str) else f'column {label}'}</li>"
            for label, weight in zip(labels[k], weights, strict=True)
        )
        heading = f"<h3>Component {k} <span>{shares[k]:.1%}</span></h3>"
        cards.append(f"<section>{heading}<ol>{items}</ol></section>")
    return "\n".join(cards)


def page(result: Result, title: str, count: int, image_shape: tuple[int, ...] | None) -> str:
    parts = [f"<h1>{escape(title)}</h1>", f"<dl>{_facts(result)}</dl>"]
    if image_shape:
        parts += [
            "<h2>Components as pictures</h2>",
            "<p>Each is scaled to its brightest point.</p>",
        ]
        parts.append(_picture(plot.images(result, image_shape), "The components as pictures"))
    parts += [
        "<h2>Convergence and shares</h2>",
        _picture(plot.convergence(result), "Error by pass"),
    ]
    parts.append(_picture(plot.shares(result), "Each component's share"))
    if any(record.diagnosis for record in result.history):
        parts.append(_picture(plot.diagnostics(result), "Gradients and conditioning by pass"))
    if result.column_names or not image_shape:  # the numbers of pixels tell nothing
        parts += [
            "<h2>Top features</h2>",
            "<p>Largest component first, with its share of the sum of WH. A bar shows a "
            "feature's weight against the component's heaviest.</p>",
            f'<div class="cards">{_cards(result, count)}</div>',
        ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}: dnmf report</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
