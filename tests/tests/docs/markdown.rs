//! Finds the fenced blocks of a page.

pub struct Block<'a> {
    pub language: &'a str,
    /// The number of its first line.
    pub line: usize,
    pub text: String,
}

pub fn blocks(page: &str) -> Vec<Block<'_>> {
    let (mut lines, mut blocks) = (page.lines().zip(1..), Vec::new());
    while let Some((language, fence)) =
        lines.find_map(|(line, number)| Some((line.trim().strip_prefix("```")?, number)))
    {
        let inside = lines.by_ref().take_while(|(line, _)| line.trim() != "```");
        blocks.push(Block {
            language,
            line: fence + 1,
            text: inside.map(|(line, _)| format!("{line}\n")).collect(),
        });
    }
    blocks
}
