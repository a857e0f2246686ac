"""What the estimators of scikit-learn and skfolio need besides `fit` and `Online`."""
