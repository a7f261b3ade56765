//! Sizes, as people write them.

const UNITS: [(&str, u64); 7] = [
    ("GiB", 1 << 30),
    ("MiB", 1 << 20),
    ("KiB", 1 << 10),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("kB", 1_000),
    ("B", 1),
];

pub fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let (_, scale) = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    let number: f64 = number.trim().parse().ok()?;
    (number >= 0.0).then_some((number * *scale as f64) as u64)
}

pub fn format_size(bytes: u64) -> String {
    let exact = UNITS.into_iter().find(|(_, scale)| bytes.is_multiple_of(*scale));
    let (unit, scale) = exact.unwrap_or(("B", 1));
    format!("{}{unit}", bytes / scale)
}
