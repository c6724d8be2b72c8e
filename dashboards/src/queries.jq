# For scripts/check-deployment: the queries of the dashboards, as Grafana would send them, and what is wrong with the answers.

def filled($portfolio): reduce ({job: "ruinwatch", portfolio: $portfolio, horizon: ".*", rules: ".*Ruin.*",
  __rate_interval: "4s", __interval: "1s", __range: "5m"} | to_entries[]) as $variable
  (.; gsub("\\$\($variable.key)\\b|\\$\\{\($variable.key):raw\\}"; $variable.value));

# A variable's label_values(SERIES, LABEL) is asked as the series, with the label as its legend.
def queries($portfolios): .uid as $uid
  | (.panels[] | .title as $title | (.fieldConfig.defaults | has("noValue")) as $optional
      | .targets[]? | {title: $title, expr, instant, legend: .legendFormat, optional: $optional}),
    (.annotations.list[] | {title: .name, expr: .target.expr, legend: .titleFormat, optional: true}),
    (.templating.list[] | .name as $title | .query | capture("^label_values\\((?<expr>.*), (?<name>\\w+)\\)$")
      | {title: $title, expr, instant: true, legend: "{{\(.name)}}", variable: true})
  | .name = "\($uid), \(.title), \(.expr)"
  | (if $uid == "ruinwatch-portfolio" then $portfolios[] else ".*" end) as $portfolio
  | .expr |= filled($portfolio);

def request($prometheus; $from; $to): "url = \"\($prometheus)/api/v1/\(
  if .instant then "query?time=\($to)" else "query_range?step=1&start=\($from)&end=\($to)" end)&query=\(.expr | @uri)\"";

def has_data: any(.answer.data.result[]? | .value // .values[]; .[1] != "NaN");
def legends: [.legend | scan("\\{\\{(\\w+)\\}\\}")[]] as $labels | [.answer.data.result[]?.metric | [.[$labels[]]]];

# Takes the queries, each with its answer. A panel with a text for "no value" needs data for only one portfolio.
def faults: group_by(.name)[] | .[0].name as $name | (
  (.[].answer.error // empty),
  (select(if .[0].optional then any(has_data) else all(has_data) end | not) | "no data"),
  (select(any(legends | flatten | any(. == null))) | "the legend names a label that is not there"),
  (select(any(.[] | select(.legend != "" and (.variable | not)); legends | length != (unique | length)))
    | "two series have one legend")
  ) | "\($name): \(.)";
