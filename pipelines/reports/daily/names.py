"""What the report calls the controllers, and how it explains them."""

from pipelines.studies.replay.as_operated import AS_OPERATED

_NAMES = {
    "stochastic": "Skerry",
    "cycle-charging": "the cycle-charging rule",
    "load-following": "the load-following rule",
    "hindsight": "perfect hindsight",
    AS_OPERATED: "the plant as it was run",
}
RULES_IN_WORDS = {
    "cycle-charging": "by which a generator that has had to start runs hard until storage reaches a set charge",
    "load-following": "by which a generator runs only while it is needed, and gives no more than is lacking",
}
ABOUT = {
    "stochastic": "It weighs many courses of load, wind and sun before each decision. Files call it stochastic.",
    "cycle-charging": "A common rule. Once started, generators run at full power until storage is charged to a level.",
    "load-following": "A common rule. Generators start when storage may fall short, and run as low as they can.",
    AS_OPERATED: "The plant's own log, costed by the same fuel curves and prices.",
    "hindsight": "The cheapest operation for one who knows the whole period in advance. No plant could run it.",
    "prescient": "Knows the next hours' measurements, so no plant could run it.",
    "smpc-2015": "Control over a tree of scenarios, as published by Hans et al. (2015).",
    "certainty-equivalent": "Takes the mean forecast for certain.",
    "minimax": "Plans for the worst case within the forecast's bounds.",
}


def spoken(controller: str) -> str:
    """Within a sentence."""
    return _NAMES.get(controller, controller)


def titled(controller: str) -> str:
    """As a heading. A name that has no plain form keeps its spelling."""
    if controller == AS_OPERATED:
        return "As it was run"
    plain = _NAMES.get(controller, "").removeprefix("the ")
    return plain[:1].upper() + plain[1:] or controller
