"""The paper's toy study: a simulated linear dynamical system whose noise shifts."""
