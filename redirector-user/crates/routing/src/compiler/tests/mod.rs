mod measures;
mod model;
mod properties;
mod rules;
mod signing;
