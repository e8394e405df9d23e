//! A Markdown table that also reads well in a terminal.

/// The heading, then the rows.
pub struct Grid(Vec<Vec<String>>);

impl Grid {
    pub fn new(heading: &[&str]) -> Self {
        Self(vec![heading.iter().map(|&cell| cell.to_owned()).collect()])
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.0.push(cells.into_iter().collect());
    }

    /// Leaves out empty columns, and sets figures to the right.
    pub fn markdown(&self) -> String {
        let mut lines = vec![String::from("|"); self.0.len() + 1];
        for column in 0..self.0[0].len() {
            let cells: Vec<_> = self.0.iter().map(|row| row[column].as_str()).collect();
            if cells[1..].iter().all(|cell| cell.is_empty()) {
                continue;
            }
            let width = cells
                .iter()
                .map(|cell| cell.chars().count())
                .max()
                .unwrap_or(0);
            let is_text = cells[1..]
                .iter()
                .any(|cell| cell.starts_with(char::is_alphabetic));
            let pad = |cell| {
                if is_text {
                    format!(" {cell:width$} ")
                } else {
                    format!(" {cell:>width$} ")
                }
            };
            let mut padded: Vec<_> = cells.iter().map(pad).collect();
            padded.insert(1, "-".repeat(width + 1) + if is_text { "-" } else { ":" });
            for (line, cell) in lines.iter_mut().zip(padded) {
                *line += &(cell + "|");
            }
        }
        lines.join("\n")
    }
}
