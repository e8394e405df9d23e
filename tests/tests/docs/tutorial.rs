//! Runs the commands of `docs/tutorial.md`, in the shell that its first command opens.
//!
//! Each `sh` block must succeed. One that is followed by a `text` block is a question: it is asked until
//! it prints that, as a reader would ask again while a check or a cache catches up.

use std::fmt::Write;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use redirector_lab::{Netns, Process, binary, scratch_dir, wait_within, workspace};

use crate::markdown::blocks;

const PRELUDE: &str = r#"
set -e
trap '[ $? = 0 ] || tail -n 20 ./*.log' EXIT
tell() {
    echo "tutorial.md:$1"
    . "$STEPS/$1.sh"
}
ask() {
    echo "tutorial.md:$1"
    for _ in $(seq "$TRIES"); do
        . "$STEPS/$1.sh" >"$STEPS/printed" 2>&1 && cmp -s "$STEPS/$1.text" "$STEPS/printed" && return
        sleep 0.2
    done
    diff "$STEPS/$1.text" "$STEPS/printed"
    exit 1
}
"#;

#[test]
fn the_tutorials_commands_print_what_it_says() -> Result<()> {
    let page = fs::read_to_string(workspace().join("docs/tutorial.md"))?;
    ensure!(follow(&page, 150)? > 0, "it shows no output");
    Ok(())
}

#[test]
fn a_failing_command_or_another_output_fails_the_page() {
    let page = |rest| format!("```sh\nbash\n```\n```sh\n{rest}\n```\n");
    assert_eq!(follow(&page("echo a\n```\n```text\na"), 1).unwrap(), 1);
    for wrong in ["false\ntrue", "echo a\n```\n```text\nb"] {
        assert!(follow(&page(wrong), 1).is_err(), "{wrong}");
    }
}

/// Gives the number of outputs that were compared.
fn follow(page: &str, tries: u32) -> Result<usize> {
    let steps = scratch_dir()?;
    let mut blocks = blocks(page).into_iter().peekable();
    let opening = blocks.next().context("there is no command")?.text;
    let (mut script, mut questions) = (PRELUDE.to_owned(), 0);
    while let Some(block) = blocks.next() {
        let line = block.line;
        ensure!(block.language == "sh", "line {line} would not be tested");
        fs::write(steps.path().join(format!("{line}.sh")), block.text)?;
        if let Some(shown) = blocks.next_if(|next| next.language == "text") {
            fs::write(steps.path().join(format!("{line}.text")), shown.text)?;
            writeln!(script, "ask {line}")?;
            questions += 1;
        } else {
            writeln!(script, "tell {line}")?;
        }
    }
    std::os::unix::fs::symlink(binary()?, steps.path().join("redirector"))?;
    let path = format!("{}:{}:/usr/sbin", steps.path().display(), env::var("PATH")?);

    // Whatever the page says, it stays off the machine's network.
    let netns = Netns::new("tutorial")?;
    let mut command = netns.command("env");
    (command.args(opening.split_whitespace()))
        .args(["-c", &script])
        .current_dir(&steps)
        .envs([("PATH", path), ("TRIES", tries.to_string())])
        .envs([("STEPS", steps.path()), ("TMPDIR", steps.path())]);
    let mut shell = Process::spawn("the tutorial", &mut command)?;
    let status = wait_within(Duration::from_secs(600), "the tutorial to end", || {
        shell.exit_status().context("it still runs")
    })?;
    if !status.success() {
        bail!("{status}:\n{}", shell.log());
    }
    Ok(questions)
}
