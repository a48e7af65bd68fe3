"""The learning algorithms, one to a module, each behind the `Learner` interface."""
