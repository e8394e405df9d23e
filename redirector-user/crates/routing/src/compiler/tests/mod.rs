mod measures;
mod model;
mod policies;
mod properties;
mod rules;
mod signing;
