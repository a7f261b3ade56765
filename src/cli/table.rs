//! Text in aligned columns, for a terminal.

use std::time::Duration;

use humantime::format_duration;

/// Escapes what a terminal would act on, since nodes and sources supply some of the text.
pub fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

pub fn table<const N: usize>(heads: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows = rows.map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<_> = [heads.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

pub fn seconds(count: u64) -> String {
    // The two largest units say enough.
    format_duration(Duration::from_secs(count)).to_string().split(' ').take(2).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_align_and_control_characters_are_escaped() {
        let rows = [["é", "x"], ["\x1b[2J", ""]].map(|row| row.map(String::from));
        assert_eq!(table(["A", "B"], rows.into_iter()), "A          B\né          x\n\\u{1b}[2J\n");
    }
}
