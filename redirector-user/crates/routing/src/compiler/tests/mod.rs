mod measures;
mod model;
mod properties;
mod rules;
