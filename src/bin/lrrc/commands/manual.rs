//! `lrrc completions` and `lrrc man`, both made from the definitions in `args`.

use std::io::{self, Write};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::args::Cli;
use crate::context::Context;
use crate::exit::{Exit, Result};

pub fn completions(shell: Shell, context: &Context) -> Result<Exit> {
    // The generator panics on a failed write, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "lrrc", &mut script);
    context.console.write(|out| out.write_all(&script))?;
    Ok(Exit::Done)
}

/// One page with every command, since no page is installed for each.
pub fn man(context: &Context) -> Result<Exit> {
    let root = Cli::command();
    let page = Man::new(root.clone());
    context.console.write(|out| {
        page.render_title(out)?;
        page.render_name_section(out)?;
        page.render_synopsis_section(out)?;
        page.render_options_section(out)?;
        writeln!(out, ".SH COMMANDS")?;
        root.get_subcommands()
            .try_for_each(|command| subsection(out, "lrrc", command))?;
        let notes = root
            .get_after_help()
            .map(ToString::to_string)
            .unwrap_or_default();
        let sections = notes
            .split("\n\n")
            .filter_map(|note| note.split_once(":\n"));
        for (title, body) in sections {
            writeln!(out, ".SH {}", title.to_uppercase())?;
            verbatim(out, body)?;
        }
        Ok(())
    })?;
    Ok(Exit::Done)
}

fn subsection(out: &mut dyn Write, parent: &str, command: &Command) -> io::Result<()> {
    let name = format!("{parent} {}", command.get_name());
    if command.has_subcommands() {
        let mut commands = command.get_subcommands();
        return commands.try_for_each(|command| subsection(out, &name, command));
    }
    writeln!(out, ".SS {name}")?;
    let help = command
        .clone()
        .bin_name(name)
        .disable_help_flag(true)
        .term_width(72)
        .render_help();
    verbatim(out, &help.to_string())
}

fn verbatim(out: &mut dyn Write, text: &str) -> io::Result<()> {
    writeln!(out, ".nf")?;
    for line in text.lines() {
        writeln!(out, r"\&{}", line.replace('\\', r"\e").replace('-', r"\-"))?;
    }
    writeln!(out, ".fi")
}
