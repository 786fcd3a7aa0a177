"""A value that breaks a JSON Schema. The value is not quoted: it may be long, or another's."""

from jsonschema_rs import ValidationError
from jsonschema_rs import ValidationErrorKind as Kind

from sofadb.wording.words import KINDS, counted, listed, quoted, suggestion

BAD_REFERENCE = 'a $ref or $schema leads nowhere: nothing is fetched, so use one like "#/$defs/a"'
_BOUNDS = {
    "minimum": "be at least",
    "maximum": "be at most",
    "exclusiveMinimum": "be above",
    "exclusiveMaximum": "be below",
}
_SIZES = {
    "minLength": ("at least", "character"),
    "maxLength": ("at most", "character"),
    "minItems": ("at least", "item"),
    "maxItems": ("at most", "item"),
    "additionalItems": ("at most", "item"),
    "minProperties": ("at least", "field"),
    "maxProperties": ("at most", "field"),
}


def breach(error: ValidationError) -> str:
    if isinstance(error.kind, Kind.Referencing):
        return BAD_REFERENCE
    return f"it must {_need(error)}{_hint(error)}"


def _need(error: ValidationError) -> str:
    kind = error.kind
    if kind.name in _BOUNDS:
        return f"{_BOUNDS[kind.name]} {quoted(kind.value)}"
    if kind.name in _SIZES:
        end, noun = _SIZES[kind.name]
        return f"have {end} {counted(kind.value, noun)}"
    match kind:
        case Kind.Type(types):
            return f"be {listed(KINDS[each] for each in types)}"
        case Kind.Required(name):
            return f"have {quoted(name)}"
        case Kind.AdditionalProperties(names) | Kind.UnevaluatedProperties(names):
            return f"not have {listed(map(quoted, names))}"
        case Kind.Enum(options) if options:
            return f"be {listed(map(quoted, options)):.300}"
        case Kind.Constant(value):
            return f"be {quoted(value)}"
        case Kind.MultipleOf(step):
            return f"be a multiple of {step}".removesuffix(".0")
        case Kind.Pattern(pattern):
            return f"match the pattern {pattern:.200}"
        case Kind.Format(name):
            return f"be in the format {quoted(name)}"
        case Kind.UniqueItems():
            return "have no item twice"
        case Kind.FalseSchema():
            return "be left out"
        case Kind.PropertyNames(inner):
            return f"not have {quoted(inner.instance)}, as a name must {_need(inner)}"
        case Kind.OneOfMultipleValid():
            return 'fit only one of the choices under "oneOf"'
        case Kind.AnyOf() | Kind.OneOfNotValid() if choices := _choices(error):
            return f"{', or '.join(dict.fromkeys(map(_need, choices))):.300}"
    return f"keep to the rule {quoted(kind.name)}"


def _choices(error: ValidationError) -> list[ValidationError]:
    """What each choice lacks, if all of them speak of this very value."""
    if not isinstance(error.kind, Kind.AnyOf | Kind.OneOfNotValid):
        return []
    firsts = [errors[0] for errors in error.kind.context if errors]
    return firsts if all(each.instance_path == error.instance_path for each in firsts) else []


def _hint(error: ValidationError) -> str:
    for each in _choices(error) or [error]:
        if isinstance(each.kind, Kind.Enum) and isinstance(each.instance, str):
            return suggestion(each.instance, (o for o in each.kind.options if isinstance(o, str)))
    return ""
