"""The notes of the reader that a fit acts on. A log keeps its notes as text, also in a file."""

CAUTION = "Caution: "  # begins a note of something that probably spoils a model of the log


def infusion_note(name: str) -> str:
    return (
        f"{name!r} is the rate of the infusions that are running, in amount for each unit of time. "
        "In equations its hold is 'zero', and not 'impulse'."
    )


def held_amounts_note(name: str) -> str:
    return (
        f"Each value of {name!r} acts until the next stamp, however far off. For amounts given "
        "at once, use equations in which its hold is 'impulse'."
    )
