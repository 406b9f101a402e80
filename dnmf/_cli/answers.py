"""What a command says: once as facts for `--json`, and once as text."""

from dataclasses import asdict
from typing import Any

from dnmf._formats.labels import printable
from dnmf._formats.places import Place
from dnmf._model.features import shares_of
from dnmf._model.outline import Outline
from dnmf._model.tallies import explained_by

Answer = tuple[dict[str, Any], str]


def summary(result: Outline) -> Answer:
    m, n, r = result._W.shape[0], result._n, result._r
    names = (
        "relative_error",
        "objective",
        "n_iter",
        "n_passes",
        "converged",
        "stop_reason",
        "repairs",
    )
    facts = {
        "shape": [m, n],
        "r": r,
        "model_id": result._id,
        **{name: getattr(result, name) for name in names},
    }
    facts |= {} if result.stability is None else {"stability": result.stability.tolist()}
    facts |= _cleaned(result._text)
    if shares := explained_by(result._stored_tallies):
        facts["explained_by"] = shares
    return facts, (
        f"{m:,} x {n:,} at r={r}: relative error {result.relative_error:.5g} after "
        f"{result._passes}, {'converged' if result.converged else 'stopped'} by "
        f"{result.stop_reason}"
    )


def saved(result: Outline, output: Place, changes: Any = None) -> Answer:
    """`changes` is the `Comparison` of an update."""
    facts, line = summary(result)
    facts |= changes._facts() if changes else {}
    lines = [line, *(changes._lines(of_update=True) if changes else ()), f"Saved to {output}"]
    return {"output": str(output), **facts}, "\n".join(lines)


def _cleaned(text: dict[str, Any] | None) -> dict[str, Any]:
    """What `clean` did to the text that was read last, if it was cleaned."""
    return {"cleaned": text["cleaned"]} if text and text.get("cleaned") else {}


def wrote(output: Place, shape: tuple[int, ...], text: dict[str, Any] | None) -> Answer:
    m, n = map(int, shape)
    facts = {"output": str(output), "shape": [m, n]} | _cleaned(text)
    return facts, f"Wrote {m:,} x {n:,} to {output}"


def scored(output: Place, model: Outline, coverage: Any, text: dict[str, Any] | None) -> Answer:
    facts, line = wrote(output, (coverage.rows, model._r), text)
    return facts | coverage.facts(model), line


def listed(output: Place, count: int, what: str) -> Answer:
    return {"output": str(output), what: count}, f"Wrote {count:,} {what} to {output}"


def components(result: Outline, count: int, by: str = "weight", found: Any = None) -> Answer:
    """`found` is what a scan of W has found, if there was one."""
    facts, line = summary(result)
    facts["top_features"] = result._top_features(count, by)
    facts["component_names"] = result.component_names
    names = (result._title(k, "") for k in range(result._r))
    titles = [name and f"{printable([name])}: " for name in names]
    lines = [f"{k:>4}  {titles[k]}{printable(top)}" for k, top in enumerate(facts["top_features"])]
    if result.stability is not None:
        lines = [
            f"{text}  (stability {each:.2f})"
            for text, each in zip(lines, result.stability, strict=True)
        ]
    for name, shares in facts.get("explained_by", {}).items():
        lines = [
            f"{text}  ({printable([name])} explains {each:.0%})"
            for text, each in zip(lines, shares, strict=True)
        ]
    if found is not None:
        facts["shares"] = shares_of(found.masses).tolist()
        facts["top_rows"] = found.top_rows(result._rows)
        for k, (share, names) in enumerate(zip(facts["shares"], facts["top_rows"], strict=True)):
            lines[k] += f"\n      {share:.1%} of the total; top rows: {printable(names)}"
    return facts, "\n".join([line, *lines])


def compared(found: Any) -> Answer:
    lines = found._lines()
    lines += ["", " old   new  cosine"] * bool(found.matches)
    lines += [
        f"{i:>4}  {j:>4}  {each:.3f}   {found._told('new', j, 5)}" for i, j, each in found.matches
    ]
    return found._facts(), "\n".join(lines)


def ranks(found: Any) -> Answer:
    rows = [f"{r:>4}  {error:.5f}" for r, error in zip(found.ranks, found.errors, strict=True)]
    header, width = "rank  held-out error", 22
    for name in ("stability", "coherence"):
        if values := getattr(found, name):
            rows = [f"{row:<{width}}{each:.2f}" for row, each in zip(rows, values, strict=True)]
            header, width = f"{header}  {name}", width + len(name) + 2
    rows[found.ranks.index(found.best)] += "  <- best"
    return asdict(found), "\n".join([header, *rows])
