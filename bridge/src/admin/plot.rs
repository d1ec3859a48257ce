//! The last hour as small pictures. They stretch to their box, so their words are beside them and not in them.

use maud::{Markup, html};

use super::layout::{count, span};
use crate::metrics::Minute;

const HEIGHT: f64 = 40.0;

fn frame(title: &str, peak: &str, shapes: Markup) -> Markup {
    html! {
        figure.plot {
            figcaption { span { (title) } span { (peak) } }
            svg role="img" aria-label={ (title) " in the last hour, " (peak) } viewBox={ "0 0 60 " (HEIGHT) } preserveAspectRatio="none" { (shapes) }
        }
    }
}

fn bar(index: usize, from: f64, size: f64, class: &str, title: String) -> Markup {
    // Anything at all must be visible.
    let height = (size * HEIGHT).max(1.5);
    html! {
        @if size > 0.0 {
            rect class=(class) x=(index) y=(format!("{:.1}", HEIGHT * (1.0 - from) - height)) width="0.8" height=(format!("{height:.1}")) { title { (title) } }
        }
    }
}

pub fn traffic(title: &str, hour: &[Minute]) -> Markup {
    let peak = hour.iter().map(|minute| minute.good + minute.bad).max().unwrap_or(0);
    let share = |count: u64| count as f64 / peak.max(1) as f64;
    let shapes = html! {
        @for (index, minute) in hour.iter().enumerate() {
            @let text = format!("{} min ago: {} taken, {} not", hour.len() - 1 - index, minute.good, minute.bad);
            (bar(index, share(minute.bad), share(minute.good), "taken", text.clone()))
            (bar(index, 0.0, share(minute.bad), "failed", text))
        }
    };
    frame(title, &if peak == 0 { "none".into() } else { format!("peak {}/min", count(peak)) }, shapes)
}

pub fn latency(hour: &[Minute]) -> Markup {
    let means: Vec<_> = hour.iter().map(|minute| minute.time / minute.timed.max(1)).collect();
    let peak = means.iter().copied().max().filter(|peak| !peak.is_zero());
    let shapes = html! {
        @for (index, mean) in means.iter().enumerate() {
            @let text = format!("{} min ago: {}", hour.len() - 1 - index, span(*mean));
            (bar(index, 0.0, peak.map_or(0.0, |peak| mean.div_duration_f64(peak)), "time", text))
        }
    };
    frame("Latency", &peak.map_or("none".into(), |peak| format!("peak {}", span(peak))), shapes)
}
