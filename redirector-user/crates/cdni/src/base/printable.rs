//! Makes text that may come from a peer unable to steer a terminal or forge a line.

/// One bounded line, for a status or a warning.
pub fn printable(text: &str) -> String {
    masked(&text.chars().take(1000).collect::<String>(), " ")
}

pub fn masked(text: &str, mark: &str) -> String {
    text.replace(char::is_control, mark)
}

/// Loses nothing. Control characters, and those that `also` picks, get JSON's escapes, so JSON stays valid.
pub fn escaped(text: &str, also: impl Fn(char) -> bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\n' => escaped += "\\n",
            _ if c.is_control() || also(c) => escaped += &format!("\\u{:04x}", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    escaped
}
