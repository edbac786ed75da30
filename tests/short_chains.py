"""Run before a notebook's first cell, this caps its chains. The samplers are the real ones."""

import gc
from functools import wraps

import pymc as pm

import envbayes as eb
from envbayes.models import REGISTRY, model_class

CAPS = {"draws": 50, "tune": 50, "chains": 2}


def capped(sample):
    @wraps(sample)
    def sample_briefly(*arguments, **settings):
        shorter = {key: min(settings.get(key, cap), cap) for key, cap in CAPS.items()}
        return sample(*arguments, **settings | shorter)

    return sample_briefly


gc.set_threshold(50_000)
pm.sample = capped(pm.sample)
for model in (eb.TwoStage, *map(model_class, REGISTRY)):
    model.fit = capped(model.fit)
eb.Abundance.backtest = capped(eb.Abundance.backtest)  # its folds do not go through `fit`
