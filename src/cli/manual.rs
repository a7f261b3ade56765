//! The manual page, made from the same definition as `--help`.
//!
//! `clap_mangen` would write a page for each subcommand. They are short, so here they share one.

use std::io::{self, Write};

use clap::{Arg, ArgAction, Command};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, italic, roman};

pub fn page(command: Command) -> io::Result<Vec<u8>> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone()).title(command.get_name().to_uppercase());

    let mut page = Vec::new();
    man.render_title(&mut page)?;
    // A flag that is hyphenated at the end of a line cannot be searched for or copied.
    writeln!(page, ".nh\n.ad l")?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    writeln!(page, ".SH SUBCOMMANDS")?;
    write_subcommands(&command, &mut page)?;
    closing_sections(&command).to_writer(&mut page)?;
    Ok(page)
}

/// Writes a subsection for each subcommand, at any depth.
fn write_subcommands(parent: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        let name = command.get_bin_name().unwrap_or(command.get_name());
        Roff::new().control("SS", [name]).to_writer(page)?;

        let man = Man::new(command.clone().mut_args(hide_if_shared));
        for render in [
            Man::render_synopsis_section,
            Man::render_description_section,
            Man::render_options_section,
        ] {
            let mut section = Vec::new();
            render(&man, &mut section)?;
            // A heading would end the subsection, so each becomes a paragraph break.
            for line in String::from_utf8_lossy(&section).lines() {
                writeln!(page, "{}", if line.starts_with(".SH") { ".PP" } else { line })?;
            }
        }
        write_subcommands(command, page)?;
    }
    Ok(())
}

/// The flags that every subcommand takes are described once, under OPTIONS.
fn hide_if_shared(arg: Arg) -> Arg {
    let is_shared = arg.is_global_set() || matches!(arg.get_action(), ArgAction::Help);
    if is_shared { arg.hide(true) } else { arg }
}

/// The text at the end of `--help`, with a section for each `Heading:`, and the package's files.
fn closing_sections(command: &Command) -> Roff {
    let mut roff = Roff::new();
    let text = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    for line in text.lines().filter(|line| !line.is_empty()) {
        match line.strip_suffix(':').filter(|heading| !heading.starts_with(' ')) {
            Some(heading) => roff.control("SH", [heading.to_uppercase().as_str()]),
            None => roff.text([roman(line.trim_start())]).control("br", []),
        };
    }
    roff.control("SH", ["FILES"])
        .control("TP", [])
        .text([italic("/etc/memquorum.toml")])
        .text([roman("The systemd service's config file. No file is read without --config.")])
        .control("SH", ["SEE ALSO"])
        .text([roman("memcached(1), and /usr/share/doc/memquorum/docs for every setting.")]);
    roff
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example() -> String {
        let force = Arg::new("force").long("force").action(ArgAction::SetTrue).help("Do not ask");
        let inner = Command::new("inner").about("The nested one").arg(force);
        let command = Command::new("tool")
            .arg(Arg::new("file").long("file").global(true).help("Taken everywhere"))
            .subcommand(Command::new("outer").subcommand(inner))
            .subcommand(Command::new("secret").hide(true))
            .after_help("Exit codes:\n  0 success");
        String::from_utf8(page(command).unwrap()).unwrap()
    }

    #[test]
    fn nested_subcommands_are_described_with_their_flags() {
        let page = example();
        let (_, inner) = page.split_once(".SS \"tool outer inner\"").unwrap();
        let (inner, _) = inner.split_once(".SH \"EXIT CODES\"").unwrap();
        assert!(inner.contains("The nested one") && inner.contains("Do not ask"), "{inner}");
        assert!(!inner.contains(".SH"), "{inner}");
    }

    #[test]
    fn shared_flags_are_described_once_and_hidden_subcommands_never() {
        let page = example();
        assert_eq!(page.matches("Taken everywhere").count(), 1);
        assert_eq!(page.matches("Print help").count(), 1);
        assert!(!page.contains("secret"));
    }
}
