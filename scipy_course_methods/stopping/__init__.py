"""Is the run finished, and if not, why?"""
