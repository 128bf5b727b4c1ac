import pytest

from adaptive_tr.settings.options import parse_options


def test_options_may_be_text_or_ipopts():
    options = parse_options(
        {"tol": "1e-6", "method": "IATR", "max_iter": "20", "max_cpu_time": "1d1"},
        {"warm_start_init_point": "no", "hessian_approximation": "limited-memory", "max_iter": 3e1},
    )
    assert (options.tol, options.method.name, options.step_limit, options.time_limit) == (
        1e-6,
        "iatr",
        30,
        10,
    )
    assert not options.warm_start and options.method.hessian.memory


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1}, "'tolerance'.*'tol'"),
        ({"method": "iart"}, "'method'.*'iart'.*'iatr'"),
        ({"radius": "kamandy"}, "'radius'.*'kamandi'"),
        ({"radius": 3}, "'radius'.*RadiusRule"),
        ({"radius.shrinc": 0.3}, "'radius.shrink'"),
        ({"radius.shrink": "half"}, "'radius.shrink'.*number"),
        ({"tol": -1}, "'tol'.*positive"),
        ({"tol": float("nan")}, "'tol'.*number"),
        ({"max_iter": 2.5}, "'max_iter'.*whole"),
        ({"max_iter": True}, "'max_iter'.*number"),
        ({"callback": "print"}, "'callback'.*function"),
        ({"stopping": "paper"}, "needs a method from a paper"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        parse_options(options)
