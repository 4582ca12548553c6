"""The built-in methods. A class is imported when it is first used, so that `--help` is instant."""

AUTO = "auto"
# Each method's name, and its class's place under rn_ssm.filters. `auto` chooses among them.
BUILT_IN = {
    "lna": "gaussian.filter.LinearNoise",
    "gpf": "gaussian.filter.GaussianProjection",
    "qpf": "polynomial.filter.QuarticFilter",
    "ppf": "polynomial.filter.PolynomialFilter",
    "mixture": "mixture.filter.MixtureFilter",
    "gamma": "gamma.filter.GammaProjection",
    "gamma-closure": "gamma.filter.GammaClosure",
    "exact": "master_equation.filter.ExactFilter",
    "bootstrap": "particle.bootstrap.BootstrapFilter",
    "bridge": "particle.bridge.BridgeFilter",
    "block": "particle.block.BlockFilter",
}
