import java.sql.*;
import java.util.Arrays;
import java.util.Random;

/** Prints what it finds. Arguments: the server's URL, the user, the password. */
public class JdbcClient {
    static String value(Connection connection, String sql) throws SQLException {
        try (Statement statement = connection.createStatement();
                ResultSet rows = statement.executeQuery(sql)) {
            rows.next();
            return rows.getString(1);
        }
    }

    static void changeBackend(Connection connection) throws SQLException {
        connection.setAutoCommit(true);
        String first = value(connection, "SELECT pg_backend_pid()");
        while (first.equals(value(connection, "SELECT pg_backend_pid()"))) {}
        connection.setAutoCommit(false);
    }

    static void batches(Connection connection) throws SQLException {
        try (PreparedStatement insert = connection.prepareStatement("INSERT INTO item VALUES (?)")) {
            for (int batch = 0; batch < 3; batch++) {
                changeBackend(connection);
                for (int row = 1; row <= 300; row++) {
                    insert.setInt(1, batch * 300 + row);
                    insert.addBatch();
                }
                insert.executeBatch();
                connection.commit();
            }
        }
        System.out.println("sum " + value(connection, "SELECT sum(n) FROM jdbc.item"));
    }

    static void largeObject(Connection connection) throws SQLException {
        byte[] content = new byte[300_000];
        new Random(1).nextBytes(content);
        try (PreparedStatement insert = connection.prepareStatement("INSERT INTO file VALUES (?)")) {
            insert.setBlob(1, new java.io.ByteArrayInputStream(content));
            insert.execute();
        }
        changeBackend(connection);
        try (ResultSet rows = connection.createStatement().executeQuery("TABLE file")) {
            rows.next();
            Blob blob = rows.getBlob(1);
            byte[] read = blob.getBytes(1, (int) blob.length());
            System.out.println("large object intact " + Arrays.equals(content, read));
        }
    }

    public static void main(String[] args) throws SQLException {
        try (Connection connection = DriverManager.getConnection(args[0] + "compat", args[1], args[2])) {
            connection.setSchema("jdbc");
            connection.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
            batches(connection);
            largeObject(connection);
            System.out.println(value(connection, "SHOW transaction_isolation"));
        }
        try (Connection console = DriverManager.getConnection(args[0] + "pgbaton", "admin", "admin");
                ResultSet pools = console.createStatement().executeQuery("SHOW POOLS")) {
            while (pools.next()) {
                if (pools.getString("database").equals("compat")) {
                    System.out.println("mode " + pools.getString("pool_mode"));
                }
            }
        }
    }
}
