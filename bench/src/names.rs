//! The names that the command line and the results share.

/// What the command line calls a contender, load or table.
pub fn name_of(value: impl clap::ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}
