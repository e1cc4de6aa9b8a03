"""The Hessian of the Lagrangian, as given or by quasi-Newton updates."""
