from envbayes.inference.fit import Fit
class HarvestFit(Fit):
    def model_results(self): return {}
    def tables(self): return {}
    def model_story(self): return None
