"""The yield, K_S and mu_max, which a known dose and biomass add to the identifiable combinations.

With f = BOD / dose oxygen used per unit of substrate: Y = 1 - f, K_S = K / f and mu_max = OUR_max Y / (f X).
For ammonium, 4.57 takes the place of 1.
"""

from collections.abc import Mapping

from respirokit.results import show

SUBSTRATES = {"cod": (1.0, "COD"), "ammonium": (4.57, "N")}


def derived_quantities(
    values: Mapping[str, float], dose: float | None, biomass: float | None, substrate: str, per: str
) -> tuple[dict[str, tuple[str, str]], list[str]]:
    """name -> (expression, unit) for one of the book's models at `values`, and warnings."""
    if dose is None:
        return {}, []
    demand, basis = SUBSTRATES[substrate]
    parts = [name for name in values if name.startswith("BOD")]
    used, total = f"(({' + '.join(parts)}) / {dose!r})", sum(values[name] for name in parts)
    if total >= demand * dose:
        return {}, [
            f"The fitted oxygen demand, {show(total)} mg/L, is more than the dose of {show(dose)} mg "
            f"{basis}/L can demand, so no yield is given. Check --dose and --substrate; a slow tail that "
            "outlasts the record does this too."
        ]
    quantities = {"Y": (f"{demand} - {used}", f"g COD/g {basis}")}
    for suffix in ("", "1", "2"):
        if f"K{suffix}" in values:
            quantities[f"K_S{suffix}"] = (f"K{suffix} / {used}", f"mg {basis}/L")
            if biomass:
                quantities[f"mu_max{suffix}"] = (
                    f"OUR_max{suffix} * ({demand} / {used} - 1) / {biomass!r}",
                    f"1/{per}",
                )
    if biomass and "k" in values:
        quantities["k_max"] = (f"k * ({demand} - {used}) / {biomass!r}", f"L/(mg {basis} {per})")
    return quantities, ["Y, K_S and mu_max assume that both substrates have the same yield."] * (
        "K2" in values
    )
