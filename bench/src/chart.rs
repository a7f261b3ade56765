//! The speed benchmark as an SVG bar chart.

const COLOURS: [&str; 3] = ["#1a6fb5", "#e08a1e", "#8a8f98"];
const BAR: usize = 15;
const LEFT: usize = 90;
const LONGEST: f64 = 520.0;

/// A workload, and each subject's keys per CPU-second on it.
pub type Group<'a> = (&'a str, Vec<(&'a str, f64)>);

/// Each workload has a scale of its own.
pub fn draw(groups: &[Group<'_>]) -> String {
    let text =
        |x: usize, y: usize, words: &str| format!("<text x=\"{x}\" y=\"{y}\">{words}</text>\n");
    let bar = |x: usize, y: usize, width: usize, colour: &str| {
        format!(
            "<rect x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{}\" fill=\"{colour}\"/>\n",
            BAR - 2
        )
    };
    let mut body =
        text(10, 20, "Thousands of keys per second of the proxy's CPU; longer is better");
    for (i, ((subject, _), colour)) in groups[0].1.iter().zip(COLOURS).enumerate() {
        body +=
            &(bar(LEFT + i * 130, 32, BAR - 2, colour) + &text(LEFT + i * 130 + 18, 43, subject));
    }
    let mut y = 60;
    for (workload, bars) in groups {
        body += &text(10, y + 11, workload);
        let best = bars.iter().map(|&(_, rate)| rate).fold(0.0, f64::max);
        for (&(_, rate), colour) in bars.iter().zip(COLOURS) {
            let width = (rate / best * LONGEST) as usize;
            body += &(bar(LEFT, y, width, colour)
                + &text(LEFT + width + 6, y + 11, &format!("{:.0}", rate / 1e3)));
            y += BAR;
        }
        y += BAR;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"680\" height=\"{y}\" font-family=\"sans-serif\" \
         font-size=\"12\">\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
    )
}
