//! `import`, on small made-up tables.

mod common;

use common::{Finished, json_lines, ruinwatch, write};
use serde_json::Value;

const TAPE: &str = "\
loan_id,rating,origination_date,term,status,default_date,loss_amount,exposure
1001,BB,2019-01-15,36,Charged Off,2020-03-04,12500.5,40000
1002,BB,2019-01-31,13,Paid,,,25000
1003,A,2019-05-06,60,Current,,,1250000
1004,A,2019-07-21,24,Charged Off,2021-11-30,1234,9000
";

fn import(table: impl AsRef<[u8]>, flags: &str) -> Finished {
    let arguments: Vec<&str> = ["import", "-"].into_iter().chain(flags.split_whitespace()).collect();
    ruinwatch(&arguments, table.as_ref())
}

/// Each event's values, without its id and portfolio, and with a time of midnight as its date.
fn story(finished: &Finished) -> Vec<String> {
    let line = |event: Value| {
        let shown = |(key, value): (&String, &Value)| match value {
            _ if key == "id" || key == "portfolio" || key == "count" && value == 1 => None,
            Value::String(text) => Some(text.replace("T00:00:00Z", "")),
            number => Some(number.as_f64().unwrap().to_string()),
        };
        event.as_object().unwrap().iter().filter_map(shown).collect::<Vec<_>>().join(" ")
    };
    json_lines(&finished.stdout).into_iter().map(line).collect()
}

/// For events that share an instant, whose order is that of their ids.
fn sorted(finished: &Finished) -> Vec<String> {
    let mut lines = story(finished);
    lines.sort();
    lines
}

#[track_caller]
fn says(finished: &Finished, status: i32, phrases: &[&str]) {
    assert_eq!(finished.status, status, "{}", finished.stderr);
    for phrase in phrases {
        assert!(finished.stderr.contains(phrase), "no {phrase:?} in {}", finished.stderr);
    }
}

#[test]
fn a_tape_becomes_the_lives_of_its_loans() {
    let finished = import(TAPE, "--format json");
    says(&finished, 0, &["a loan tape", "\"default_date\" as default-date", "4 read: 4 imported"]);
    assert_eq!(
        story(&finished),
        [
            "2019-01-15 origination BB 1001",
            "2019-01-31 origination BB 1002",
            "2019-05-06 origination A 1003",
            "2019-07-21 origination A 1004",
            "2020-02-29 repayment BB 1002",
            "2020-03-04 default BB 12500.5 1001",
            "2021-11-30 default A 1234 1004",
            "2021-11-30 heartbeat",
        ]
    );
    let earlier = import(TAPE, "--as-of 2019-06-30");
    says(&earlier, 0, &["3 imported, 1 skipped"]);
    assert_eq!(story(&earlier)[2..], ["2019-05-06 origination A 1003", "2019-06-30 heartbeat"]);
}

#[test]
fn a_messy_saving_gives_the_same_bytes() {
    let messy = "Loan book\r\n\r\nLoss Amount (EUR); LOAN NO.;Grade;Date of origination;Term;Loan status;Charge-off date;\r\n\
                 \"12.500,50 €\";1.001;BB;15.01.2019;3 years;CHARGED OFF;04.03.2020;\r\n;;;;;;;\r\n\
                 n/a;1002.0;BB;31-Jan-19;13;P I F;-;\r\n\
                 ;1003;Ａ;20190506;60;current;00.00.0000;\r\n\
                 1.234;1004; \"A\";July 21, 2019;24;written off;30.11.2021;\r\n\
                 Total;;;;;;;\r\n";
    let utf16: Vec<u8> = format!("\u{feff}{messy}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let clean = import(TAPE, "").ok().stdout;
    assert_eq!(import(messy, "").ok().stdout, clean);
    assert_eq!(import(utf16, "").ok().stdout, clean);
    assert_eq!(import(TAPE.replace(',', "\t").replace('\n', "\r"), "").ok().stdout, clean);
}

#[test]
fn workbooks_and_json_keep_their_typed_numbers() {
    let expected = ["2020-03-04 loss all 1.234", "2020-04-03 loss all 2500"];
    let workbook = include_bytes!("import/losses.xlsx");
    let lines = "{\"date\":\"2020-04-03\",\"amount\":2500}\n{\"Amount\":1.234,\"Date\":\"2020-03-04\"}\n";
    let list = format!("[{}]", lines.trim().replace('\n', ",\n"));
    for table in [&workbook[..], lines.as_bytes(), list.as_bytes()] {
        assert_eq!(story(&import(table, "").ok()), expected);
    }
    says(&import(workbook, "--sheet Loses"), 2, &["the nearest is \"Losses\""]);
    says(&import(&workbook[..900], ""), 1, &["damaged"]);
}

#[test]
fn a_doubt_names_the_line_the_value_and_the_flag_that_settles_it() {
    let cases: [(&[u8], &str, &str, &str); 9] = [
        (b"date,amount\n03/04/2020,5", "03/04/2020", "--date-order dmy", "2020-04-03 loss all 5"),
        (b"date;amount\n2020-01-01;1.234", "1.234", "--decimal comma", "2020-01-01 loss all 1234"),
        (b"date,amount\n18263,5", "18263", "--epoch sas", "2010-01-01 loss all 5"),
        (b"date,amount\n2020-01-01,(5)", "(5)", "--loss-sign negative", "2020-01-01 loss all 5"),
        (b"date,segment,amount\n2020-01-01,caf\xe9,5", "caf", "--encoding latin1", "2020-01-01 loss café 5"),
        (
            b"id,start date,term\nx,2020-01-01,5",
            "5",
            "--term-unit years --as-of 2026-01-01",
            "2025-01-01 repayment all x",
        ),
        (
            b"id,start date,closed on,status\nx,2020-01-01,2020-02-01,W",
            "W",
            "--status default=W",
            "2020-02-01 default all x",
        ),
        (b"date,n,defaults\n2020-01-01,9,2", "2020-01-01", "--period-months 3", "2020-03-31 default all 2"),
        (
            b"date,amount\n2190-01-01,5\n2020-01-01,6",
            "2190-01-01",
            "--as-of 2021-01-01",
            "2020-01-01 loss all 6",
        ),
    ];
    for (table, value, flags, event) in cases {
        let stopped = import(table, "");
        says(&stopped, 2, &["line 2", value, flags.split(' ').next().unwrap()]);
        assert_eq!(stopped.stdout, "");
        let settled = story(&import(table, flags).ok());
        assert!(settled.iter().any(|line| line == event), "{settled:?}");
    }
    says(&import("date,amount\n13/01/2020,1\n01/13/2020,1", ""), 2, &["line 3", "on line 2", "--date-order"]);
    says(&import("date,amount\n2020-01-01,$1\n2020-01-02,€1", ""), 2, &["line 3", "currency"]);
    says(&import("date,loss,loss\n2020-01-01,1,2", ""), 2, &["--column loss=NUMBER"]);
}

#[test]
fn the_rest_of_the_file_settles_what_it_can() {
    for (table, first) in [
        ("date,amount\n03/04/2020,5\n03/14/2020,5", "2020-03-04 loss all 5"),
        ("date;amount\n2020-01-01;1.234\n2020-01-02;7,5", "2020-01-01 loss all 1234"),
        ("date,amount\n43831,5", "2020-01-01 loss all 5"),
        ("date,fiscal year,amount\n18263,2010,5", "2010-01-01 loss all 5"),
    ] {
        assert_eq!(story(&import(table, "").ok())[0], first);
    }
}

#[test]
fn an_unrecognised_column_does_not_become_a_quiet_history() {
    let table = "id,start date,went bad\nx,2020-01-01,2020-06-01\n";
    says(&import(table, ""), 2, &["\"went bad\" seems to hold dates", "--column default-date="]);
    assert_eq!(story(&import(table, "--column default-date=went_bad").ok())[1], "2020-06-01 default all x");
    says(&import("date,amount,term\n2020-01-01,5,12\n", ""), 2, &["--layout"]);
    says(&import(import(TAPE, "").stdout, ""), 2, &["events already"]);
}

#[test]
fn the_status_decides_and_odd_rows_are_accounted_for() {
    let table = "id,approval date,disbursement date,status,chgoff date,loss\n\
                 cured,,2020-01-01,PIF,2020-05-01,9\n\
                 approved,2020-01-02,,CHGOFF,2020-01-02,-3\n\n\
                 never,2020-01-03,,CANCLD,,\n\
                 backwards,,2020-01-04,CHGOFF,2019-01-01,1\n\
                 cured,,2020-01-01,PIF,,\n\
                 shifted,,2020-01-05,CHGOFF,2020-02-01,1,000\n\
                 =1+1,,=cmd(),PIF,,\n";
    let folder = tempfile::tempdir().unwrap();
    let rejects = write(folder.path(), "rejects.csv", "");
    let finished = import(table, &format!("--rejects {rejects}"));
    says(&finished, 1, &["7 read: 2 imported, 1 skipped, 4 rejected", "before it starts; line 6"]);
    assert_eq!(
        story(&finished),
        [
            "2020-01-01 origination all cured",
            "2020-01-02 origination all approved",
            "2020-01-02 default all 0 approved",
            "2020-01-02 recovery 3 all",
            "2020-01-02 heartbeat",
        ]
    );
    let rejects = std::fs::read_to_string(rejects).unwrap();
    assert_eq!(rejects.matches(",rejected,").count(), 4);
    assert!(rejects.ends_with(",'=cmd()\n"), "{rejects}");
}

#[test]
fn a_first_row_is_not_lost_as_a_header() {
    let (table, columns) = ("2020-01-01,5\n2020-01-02,6\n", "--column date=1 --column loss=2");
    says(&import(table, columns), 2, &["line 1", "--header-line 0"]);
    assert_eq!(story(&import(table, &format!("{columns} --header-line 0")).ok()).len(), 2);
}

#[test]
fn an_open_quote_does_not_hide_rows() {
    let table = "date,amount,note\n2020-01-01,1,\"two\nlines\"\n2020-01-02,2,\"open\n2020-01-03,3,x\n";
    says(&import(table, ""), 1, &["open quote", "line 4"]);
}

#[test]
fn blank_and_negative_losses_are_reported() {
    let table = "date,cost\n2020-01-04,\n2020-01-03,-2\n2020-01-02,8\n2020-01-01,4\n";
    let finished = import(table, "");
    says(&finished, 0, &["a blank amount: counted as a loss of 0", "a negative amount"]);
    assert_eq!(
        story(&finished)[2..],
        ["2020-01-03 loss all 0", "2020-01-03 recovery 2 all", "2020-01-04 loss all 0"]
    );
    assert_eq!(
        story(&import(table, "--blank-amounts mean --scale 1000").ok())[4],
        "2020-01-04 loss all 4000"
    );
    assert_eq!(story(&import(table, "--blank-amounts skip").ok()).len(), 4);
}

#[test]
fn long_and_wide_counts_agree() {
    let long = import(
        "year,rating,obligors,defaults\n2001,A,\"1,200\",0\n2001,B-,30,2\n2001,All,1230,2\n2002,B-,28,3\n",
        "",
    );
    assert_eq!(
        sorted(&long),
        [
            "2001-01-01 snapshot A 1200",
            "2001-01-01 snapshot B- 30",
            "2001-12-31 default B- 2",
            "2002-01-01 snapshot A 0",
            "2002-01-01 snapshot B- 28",
            "2002-12-31 default B- 3",
            "2003-01-01 heartbeat",
        ]
    );
    for wide in [
        "year,Aobligors,Adefaults,B- obligors,defaults_B-\n2001,1200,0,30,2\n2002,,,28,3\n",
        ",A,,B-,\nYear,Issuers,Defaults,Issuers,Defaults\n2001,1200,0,30,2\n2002,,,28,3\n",
        "date,n_A,d_A,n_B-,d_B-\n2001-12-31,1200,0,30,2\n2002-12-31,,,28,3\n",
    ] {
        assert_eq!(import(wide, "").ok().stdout, long.stdout, "{wide}");
    }
    let quarters = "year,quarter,rating,obligors,defaults,loss\n2020,2,A,5,1,10\n2020,2,B,6,2,30\n";
    assert_eq!(
        story(&import(quarters, "--group rated=A,B").ok()),
        ["2020-04-01 snapshot rated 11", "2020-06-30 default rated 40 3", "2020-07-01 heartbeat"]
    );
    says(&import("year,obligors,defaults\n2020,5,6\n", ""), 1, &["more defaults than obligors"]);
}

#[test]
fn obligors_are_bucketed_by_rating_and_size() {
    let table = "Name,Exposure,Rating\nAsh,50,AA\nBirch,100,A\nCedar,5000,B\nAsh,,\n";
    assert_eq!(
        sorted(&import(table, "--sizes 100 --large-names 1000 --group prime=AA,A --as-of 2024-01-01").ok()),
        [
            "2024-01-01 heartbeat",
            "2024-01-01 origination name/Cedar Cedar",
            "2024-01-01 origination prime/from-100 Birch",
            "2024-01-01 origination prime/under-100 Ash",
            "2024-01-01 origination unrated/unsized Ash#2",
        ]
    );
}

#[test]
fn a_later_tape_repeats_the_events_of_an_earlier_one() {
    let earlier = "start date,default date\n2020-01-01,\n2020-01-01,2020-03-01\n";
    let later = "start date,default date\n2019-01-01,\n2020-01-01,2021-01-01\n2020-01-01,2020-03-01\n";
    let (earlier, later) = (import(earlier, "").ok().stdout, import(later, "").ok().stdout);
    assert!(
        earlier.lines().all(|line| line.contains("heartbeat") || later.contains(line)),
        "{earlier}{later}"
    );
}

#[test]
fn replay_accepts_a_simulated_tape_twice_over() {
    let tape = "loan_id,portfolio,segment,origination_date,default_date,loss_amount\n\
                1,sme,bb,2020-01-31,2020-01-31,40.5\n2,sme,bb,2020-01-31,,\n3,sme,bb,2020-02-01,2020-02-03,9.5\n";
    let config = "[[portfolios]]\nname = 'sme'\nreserve = 100\n[[portfolios.segments]]\nname = 'bb'\nobligors = 0\n\
                  default_rate = 0.01\nincome = 0\nloss = { kind = 'exponential', mean = 20 }\n";
    let folder = tempfile::tempdir().unwrap();
    let config = write(folder.path(), "sme.toml", config);
    let events = import(tape, "").ok().stdout.repeat(2);
    let replayed =
        ruinwatch(&["replay", "--config", &config, "--format", "json", "-"], events.as_bytes()).ok();
    let last = &replayed.records("assessment")[0];
    assert_eq!((last["reserve"].as_f64(), last["obligors"]["bb"].as_u64()), (Some(50.0), Some(1)));
}

#[test]
fn the_input_is_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let (tape, events) =
        (write(folder.path(), "tape.csv", TAPE), write(folder.path(), "events.jsonl", "old"));
    for flag in ["--output", "--rejects"] {
        says(&ruinwatch(&["import", &tape, flag, &tape], b""), 2, &["would overwrite"]);
    }
    says(&import("", &format!("--output {events}")), 1, &["empty"]);
    assert_eq!(std::fs::read_to_string(&events).unwrap(), "old");
    ruinwatch(&["import", &tape, "--output", &events], b"").ok();
    assert_eq!(std::fs::read_to_string(events).unwrap(), import(TAPE, "").stdout);
}
